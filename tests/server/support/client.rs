//! A small blocking client for both protocols. Every wait has a timeout.

use super::{Command, PATIENCE, Value, encode, show};
use socket2::Socket;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

/// How long silence must last to count as "no reply".
const SILENCE: Duration = Duration::from_millis(50);

pub struct Client {
    stream: BufReader<Socket>,
}

impl Client {
    /// Connects to a loopback port.
    pub fn connect(port: u16) -> io::Result<Client> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        Ok(Client::over(stream))
    }

    /// Speaks over any connected stream, such as a Unix socket or a mock server's accepted end.
    pub fn over(stream: impl Into<OwnedFd>) -> Client {
        let stream = BufReader::new(Socket::from(stream.into()));
        let client = Client { stream };
        client.set_timeout(PATIENCE);
        client
    }

    pub fn set_timeout(&self, timeout: Duration) {
        let socket = self.socket();
        socket.set_read_timeout(Some(timeout)).expect("a timeout");
        socket.set_write_timeout(Some(timeout)).expect("a timeout");
    }

    pub fn socket(&self) -> &Socket {
        self.stream.get_ref()
    }

    /// Sends a command and reads its reply, which may be an error reply.
    #[track_caller]
    pub fn call(&mut self, command: impl Command) -> Value {
        match self.try_call(&command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {:.200}: {error}", show(command)),
        }
    }

    /// As [`Client::call`], for when the server may be gone.
    pub fn try_call(&mut self, command: impl Command) -> io::Result<Value> {
        self.try_send_raw(encode(command))?;
        self.try_read()
    }

    /// Sends all the commands before it reads any reply.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item: Command>) -> Vec<Value> {
        let count = self.send_all(commands);
        let mut replies = Vec::with_capacity(count);
        for _ in 0..count {
            replies.push(self.read());
        }
        replies
    }

    #[track_caller]
    pub fn send(&mut self, command: impl Command) {
        self.send_raw(encode(command));
    }

    /// Sends the commands in one write, and returns how many they were.
    #[track_caller]
    pub fn send_all(&mut self, commands: impl IntoIterator<Item: Command>) -> usize {
        let requests: Vec<_> = commands.into_iter().map(encode).collect();
        self.send_raw(requests.concat());
        requests.len()
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send_raw(bytes).expect("the server takes requests");
    }

    pub fn try_send_raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes.as_ref())
    }

    /// Reads the next reply or push.
    #[track_caller]
    pub fn read(&mut self) -> Value {
        match self.try_read() {
            Ok(reply) => reply,
            Err(error) => panic!("no reply: {error}"),
        }
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => ErrorKind::TimedOut.into(),
            _ => error,
        })
    }

    /// The incoming bytes, unparsed.
    pub fn raw(&mut self) -> &mut impl BufRead {
        &mut self.stream
    }

    /// Fails unless exactly these bytes come next.
    #[track_caller]
    pub fn expect_raw(&mut self, expected: impl AsRef<[u8]>) {
        let (expected, mut got) = (expected.as_ref(), Vec::new());
        // A timeout or a close shows below, as too few bytes.
        let _ = self.raw().take(expected.len() as u64).read_to_end(&mut got);
        let shown = |bytes: &[u8]| bytes.escape_ascii().to_string();
        assert_eq!(shown(&got), shown(expected));
    }

    /// Fails unless the server closes the connection with nothing more sent.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.stream.fill_buf() {
            Ok([]) => {}
            Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
            Ok(bytes) => panic!("expected a close, got {}", bytes.escape_ascii()),
            Err(error) => panic!("the connection stayed open: {error}"),
        }
    }

    /// Fails if anything arrives in the next moment. This does not show that the server has read
    /// what was sent: to know that a client is blocked, wait for `blocked_clients`.
    #[track_caller]
    pub fn expect_silence(&mut self) {
        let usual = self.socket().read_timeout().expect("the timeout");
        self.set_timeout(SILENCE);
        match self.stream.fill_buf() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok([]) | Err(_) => panic!("expected silence, but the connection closed"),
            Ok(bytes) => panic!("expected silence, got {}", bytes.escape_ascii()),
        }
        self.set_timeout(usual.unwrap_or(PATIENCE));
    }

    /// One field of INFO, from any section.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        match self.try_info(field) {
            Some(value) => value,
            None => panic!("INFO has no field {field}"),
        }
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> i64 {
        Value::Simple(self.info(field)).int()
    }

    #[track_caller]
    pub fn try_info(&mut self, field: &str) -> Option<String> {
        let info = self.call("INFO everything").text();
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = fields.find(|(name, _)| *name == field)?;
        Some(value.to_owned())
    }
}
