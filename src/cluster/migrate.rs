//! MIGRATE, in cluster mode and outside it.
//!
//! The keys' shards stay in hand until the target has answered, so a key is never changed here
//! after it was copied. It is deleted only once the target has said that it has it.

use crate::commands::KeyFlags;
use crate::config::Config;
use crate::engine::Core;
use crate::engine::prelude::*;
use crate::keyspace::Db;
use crate::protocol::{encode_command, parse_integer};
use crate::rdb::payload;
use crate::stats::info::Info;
use parking_lot::Mutex;
use rustls::{ClientConnection, StreamOwned};
use socket2::{Domain, Socket, Type};
use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

/// A reshard talks to few targets at a time. Past this, the longest unused link is closed.
const MAX_KEPT_LINKS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
/// The target answers with a status or an error.
const MAX_REPLY_BYTES: u64 = 64 << 10;
const DEFAULT_TIMEOUT_MILLIS: u64 = 1000;

const KEY_INDEX: usize = 3;
const OPTIONS_INDEX: usize = 6;
const MOVES: KeyFlags = RW.union(ACCESS).union(DELETE);

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    vec![
        row("migrate", -6, migrate).flags(WRITE).acl(Categories::KEYSPACE | Categories::DANGEROUS).tips("nondeterministic_output")
            .keys(key(KEY_INDEX, MOVES)).keys(keys_from(0, MOVES | INCOMPLETE).after_keyword("KEYS", -2)).find_keys_by(find_keys)
            .doc("2.6.0", "Moves keys to another server."),
    ]
}

fn find_keys(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut at = OPTIONS_INDEX;
    while let Some(word) = words.get(at) {
        at += match &word.to_ascii_uppercase()[..] {
            b"KEYS" if words[KEY_INDEX].is_empty() => {
                return (at + 1..words.len()).for_each(|index| visit(index, MOVES));
            }
            b"KEYS" => return,
            b"AUTH" => 2,
            b"AUTH2" => 3,
            _ => 1,
        };
    }
    visit(KEY_INDEX, MOVES);
}

#[derive(Default)]
struct Order<'a> {
    host: &'a [u8],
    port: &'a [u8],
    keys: &'a [&'a [u8]],
    db: i64,
    timeout: Duration,
    copies: bool,
    replaces: bool,
    login: &'a [&'a [u8]],
}

impl<'a> Order<'a> {
    fn read(args: &mut Args<'a>) -> Result<Self, Error> {
        let mut order = Self {
            host: args.bytes()?,
            port: args.bytes()?,
            keys: args.take(1)?,
            ..Self::default()
        };
        // Redis judges the numbers after the options.
        let (db, millis) = (args.integer(), args.integer());
        while let Some(word) = args.word() {
            match word.upper() {
                b"COPY" => order.copies = true,
                b"REPLACE" => order.replaces = true,
                b"AUTH" => order.login = args.take(1)?,
                b"AUTH2" => order.login = args.take(2)?,
                b"KEYS" if order.keys[0].is_empty() => order.keys = args.rest(),
                b"KEYS" => {
                    return Err(Error::fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the \
                         empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let millis = u64::try_from(millis?).ok().filter(|&millis| millis > 0);
        order.timeout = Duration::from_millis(millis.unwrap_or(DEFAULT_TIMEOUT_MILLIS));
        order.db = db?;
        Ok(order)
    }

    /// The keys that exist, and a request that makes each of them on the target.
    fn pack(&self, db: &mut Db) -> (Vec<&'a [u8]>, Vec<u8>) {
        let (config, now) = (db.config, db.now());
        let name: &[u8] = match config.cluster_enabled {
            true => b"RESTORE-ASKING",
            false => b"RESTORE",
        };
        let (mut keys, mut requests) = (Vec::new(), Vec::new());
        for &key in self.keys {
            let Some(entry) = db.read(key) else { continue };
            let ttl = entry.expiry().map_or(0, |at| at.saturating_sub(now).max(1));
            let (ttl, value) = (ttl.to_string(), payload::dump(entry, config));
            let words = [name, key, ttl.as_bytes(), &value, b"REPLACE"];
            encode_command(&mut requests, &words[..4 + usize::from(self.replaces)]);
            keys.push(key);
        }
        (keys, requests)
    }
}

fn migrate(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let order = Order::read(args)?;
    let (keys, requests) = order.pack(&mut call.db());
    if keys.is_empty() {
        out.simple("NOKEY");
        return Ok(());
    }
    let mut answers = Vec::new();
    let delivery = deliver(call.core, &order, &requests, keys.len(), &mut answers);
    let mut deletion: Vec<&[u8]> = vec![b"DEL"];
    let mut db = call.db();
    for (key, answer) in keys.into_iter().zip(&answers) {
        if answer.is_ok() && !order.copies && db.delete(key) {
            deletion.push(key);
        }
    }
    if deletion.len() > 1 {
        db.log_as(&deletion);
    }
    answers.into_iter().collect::<Outcome>()?;
    delivery.map_err(Error::from)?;
    out.ok();
    Ok(())
}

/// Fills `answers` with the target's answer for each key, for as many as it gave.
fn deliver(
    core: &mut Core,
    order: &Order,
    requests: &[u8],
    count: usize,
    answers: &mut Vec<Outcome>,
) -> Result<(), Failure> {
    let kept = core.shared.singleton::<KeptLinks>();
    let mut earlier = kept.take(order);
    loop {
        let was_kept = earlier.is_some();
        let mut link = match earlier.take() {
            Some(link) => link,
            None => Link::open(order, &core.policy.config).map_err(Failure::Connecting)?,
        };
        match link.exchange(order, requests, count, answers) {
            Ok(()) => {
                kept.put(link, core);
                return Ok(());
            }
            // The target may have closed it while it lay unused.
            Err(failure) if was_kept && answers.is_empty() && failure.is_broken_link() => {}
            Err(failure) => return Err(failure),
        }
    }
}

enum Failure {
    Connecting(io::Error),
    Writing(io::Error),
    Reading(io::Error),
    Refused(Error),
}

impl Failure {
    fn is_broken_link(&self) -> bool {
        matches!(self, Self::Writing(error) | Self::Reading(error)
            if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut))
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (step, cause) = match failure {
            Failure::Refused(error) => return error,
            Failure::Connecting(cause) => ("connecting to the client", cause),
            Failure::Writing(cause) => ("writing to target instance", cause),
            Failure::Reading(cause) => ("reading to target instance", cause),
        };
        log::debug!("MIGRATE failed: {cause}");
        Self::new(format!("IOERR error or timeout {step}"))
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

struct Link {
    target: (Vec<u8>, Vec<u8>),
    stream: BufReader<Box<dyn Stream>>,
    /// The same socket, to set its timeouts under TLS.
    socket: TcpStream,
    db: Option<i64>,
    used: Instant,
}

impl Link {
    fn open(order: &Order, config: &Config) -> io::Result<Self> {
        let port = parse_integer(order.port).and_then(|port| u16::try_from(port).ok());
        let host = String::from_utf8_lossy(order.host);
        let mut socket = Err(ErrorKind::NotFound.into());
        for address in (&*host, port.ok_or(ErrorKind::InvalidInput)?).to_socket_addrs()? {
            socket = socket.or_else(|_| connect(address, order.timeout, config));
        }
        let socket = socket?;
        let stream: Box<dyn Stream> = match crate::tls::client_if(config.tls_cluster) {
            Some(tls) => {
                let session = ClientConnection::new(tls, socket.peer_addr()?.ip().into());
                let session = session.map_err(io::Error::other)?;
                Box::new(StreamOwned::new(session, socket.try_clone()?))
            }
            None => Box::new(socket.try_clone()?),
        };
        Ok(Self {
            target: (order.host.to_vec(), order.port.to_vec()),
            stream: BufReader::new(stream),
            socket,
            db: None,
            used: Instant::now(),
        })
    }

    fn exchange(
        &mut self,
        order: &Order,
        requests: &[u8],
        count: usize,
        answers: &mut Vec<Outcome>,
    ) -> Result<(), Failure> {
        let timeout = Some(order.timeout);
        (self.socket.set_read_timeout(timeout))
            .and_then(|()| self.socket.set_write_timeout(timeout))
            .map_err(Failure::Writing)?;
        // These are answered first, so that no key lands in the wrong database.
        if !order.login.is_empty() {
            self.call(&[&[&b"AUTH"[..]], order.login].concat())?;
        }
        if self.db != Some(order.db) {
            self.call(&[b"SELECT", order.db.to_string().as_bytes()])?;
            self.db = Some(order.db);
        }
        self.write(requests)?;
        for _ in 0..count {
            answers.push(self.read_answer()?);
        }
        Ok(())
    }

    fn call(&mut self, words: &[&[u8]]) -> Result<(), Failure> {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        self.write(&request)?;
        self.read_answer()?.map_err(Failure::Refused)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let stream = self.stream.get_mut();
        let written = stream.write_all(bytes).and_then(|()| stream.flush());
        written.map_err(Failure::Writing)
    }

    fn read_answer(&mut self) -> Result<Outcome, Failure> {
        let mut line = Vec::new();
        let mut limited = (&mut self.stream).take(MAX_REPLY_BYTES);
        (limited.read_until(b'\n', &mut line)).map_err(Failure::Reading)?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(Ok(())),
            Some([b'-', text @ ..]) => {
                let before = "ERR Target instance replied with error: ";
                Ok(Err(Error::quoting(before, text, "")))
            }
            _ => Err(Failure::Reading(ErrorKind::InvalidData.into())),
        }
    }
}

fn connect(to: SocketAddr, timeout: Duration, config: &Config) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    socket.set_tcp_nodelay(true)?;
    if let Some(source) = config.bind_source_addr.as_deref() {
        let source = (source, 0).to_socket_addrs()?.next();
        socket.bind(&source.ok_or(ErrorKind::NotFound)?.into())?;
    }
    socket.connect_timeout(&to.into(), timeout)?;
    Ok(socket.into())
}

#[derive(Default)]
struct KeptLinks(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    /// The longest unused first.
    links: VecDeque<Link>,
    has_timer: bool,
}

impl KeptLinks {
    fn take(&self, order: &Order) -> Option<Link> {
        let links = &mut self.0.lock().links;
        let leads_there = |it: &Link| it.target.0 == order.host && it.target.1 == order.port;
        links.remove(links.iter().rposition(leads_there)?)
    }

    fn put(&'static self, mut link: Link, core: &mut Core) {
        let mut kept = self.0.lock();
        if kept.links.len() == MAX_KEPT_LINKS {
            kept.links.pop_front();
        }
        link.used = Instant::now();
        kept.links.push_back(link);
        if !std::mem::replace(&mut kept.has_timer, true) {
            drop(kept);
            self.close_idle(core);
        }
    }

    fn close_idle(&'static self, core: &mut Core) {
        let mut kept = self.0.lock();
        kept.links.retain(|it| it.used.elapsed() < MAX_IDLE_TIME);
        kept.has_timer = !kept.links.is_empty();
        if let Some(oldest) = kept.links.front() {
            let due = oldest.used + MAX_IDLE_TIME;
            core.timers.start(due, |core| self.close_idle(core));
        }
    }
}

pub fn info(core: &mut Core, info: &mut Info) {
    let kept = core.shared.singleton::<KeptLinks>().0.lock();
    info.field("migrate_cached_sockets", kept.links.len());
}
