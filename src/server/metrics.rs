//! The Prometheus endpoint: INFO in the text exposition format, served by a thread of its own.
//!
//! A scrape costs the cores what one INFO does. Sockets and formatting stay on this thread.

use super::commands::info;
use crate::engine::{Needs, Shared};
use crate::keyspace::ShardId;
use crate::stats::info::Info;
use crate::stats::prometheus;
use socket2::Socket;
use std::io::{self, Read, Write};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

/// Scrapes are served one at a time. More than this many that wait are closed.
const MAX_WAITING_SCRAPES: usize = 16;
const MAX_REQUEST_BYTES: usize = 8 * 1024;
/// For each of the request, the cores' answer and the response.
const PATIENCE: Duration = Duration::from_secs(2);

/// A connection, and whether it is from this host.
pub type Scrape = (Socket, bool);

pub fn start(shared: &'static Shared) -> io::Result<SyncSender<Scrape>> {
    let (sender, scrapes) = mpsc::sync_channel::<Scrape>(MAX_WAITING_SCRAPES);
    let thread = std::thread::Builder::new().name("metrics".into());
    thread.spawn(move || {
        for (socket, is_local) in scrapes {
            if let Err(error) = serve(shared, socket, is_local) {
                log::debug!("A request to the metrics port failed: {error}");
            }
        }
    })?;
    Ok(sender)
}

fn serve(shared: &Shared, mut socket: Socket, is_local: bool) -> io::Result<()> {
    let request = read_head(&mut socket)?;
    let mut words = request.split(|byte| b" ?".contains(byte));
    let (method, path) = (words.next().unwrap_or_default(), words.next());
    let (status, mut body) = match (method, path) {
        _ if !is_local && shared.config().protected_mode => (
            "403 Forbidden",
            "In protected mode only this host is served.\n".into(),
        ),
        (b"GET" | b"HEAD", Some(b"/metrics")) => match collect(shared) {
            Some(sections) => ("200 OK", prometheus::render(&sections)),
            None => ("503 Service Unavailable", "The server is busy.\n".into()),
        },
        (b"GET" | b"HEAD", _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    let length = body.len();
    if method == b"HEAD" {
        body.clear();
    }
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    );
    let (deadline, mut unsent) = (Instant::now() + PATIENCE, response.as_bytes());
    while !unsent.is_empty() {
        socket.set_write_timeout(Some(time_left(deadline)?))?;
        unsent = &unsent[socket.write(unsent)?..];
    }
    Ok(())
}

fn read_head(socket: &mut Socket) -> io::Result<Vec<u8>> {
    let (deadline, mut head, mut filled) =
        (Instant::now() + PATIENCE, vec![0; MAX_REQUEST_BYTES], 0);
    while memchr::memmem::find(&head[..filled], b"\r\n\r\n").is_none() {
        socket.set_read_timeout(Some(time_left(deadline)?))?;
        match socket.read(&mut head[filled..])? {
            0 => return Err(io::Error::other("the request is unfinished or too long")),
            count => filled += count,
        }
    }
    Ok(head)
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    // To a socket, a timeout that rounds to zero means none.
    let left = Some(deadline - Instant::now()).filter(|left| left.as_millis() > 0);
    left.ok_or(io::ErrorKind::TimedOut.into())
}

fn collect(shared: &Shared) -> Option<Vec<(&'static str, Info)>> {
    let (answer, answered) = mpsc::channel();
    shared.inject(ShardId::default(), move |core| {
        core.submit(Needs::reading(core.shared.cores()), move |core| {
            // The scrape may have given up.
            let _ = answer.send(info::sections(core, |_, _| true));
        });
    });
    answered.recv_timeout(PATIENCE).ok()
}
