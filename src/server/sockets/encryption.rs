//! TLS on a link: rustls between the bytes of the socket and those of the engine.
//!
//! Input is decrypted as it arrives. Output is encrypted a slice at a time, when the slice before
//! has been sent, so a large reply neither stalls the core nor is held twice.

use super::outgoing::Outgoing;
use crate::engine::{Client, ClientRef, Core, Ending};
use rustls::Connection;
use std::io::{self, BufRead, ErrorKind, Write};

/// About a tenth of a millisecond of encryption.
const SLICE_BYTES: usize = 256 * 1024;

pub struct Encryption {
    connection: Box<Connection>,
    /// Output that has been taken from the client, and is not yet encrypted.
    plain: Outgoing,
    has_failed: bool,
}

impl Encryption {
    pub fn new(connection: Box<Connection>) -> Box<Self> {
        Box::new(Self {
            connection,
            plain: Outgoing::Nothing,
            has_failed: false,
        })
    }

    fn unsealed_bytes(&self) -> usize {
        match self.has_failed {
            true => 0,
            false => self.plain.unsent(),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Whether `into_connection` would lose nothing.
    pub fn is_at_rest(&self) -> bool {
        !self.has_failed
            && self.plain.is_empty()
            && !self.has_more()
            && !self.connection.is_handshaking()
    }

    pub fn into_connection(self) -> Box<Connection> {
        self.connection
    }

    /// Whether `seal` has something to send, even without new output.
    pub fn has_more(&self) -> bool {
        self.connection.wants_write()
            || (self.unsealed_bytes() > 0 && !self.connection.is_handshaking())
    }

    /// Decrypts what has arrived, and hands it to the engine.
    #[inline(never)]
    pub fn open(&mut self, core: &mut Core, client: ClientRef, bytes: &[u8]) {
        if self.has_failed {
            return;
        }
        match self.decrypt(bytes, |plain| core.receive(client, plain)) {
            Ok(()) if self.has_more() => core.attend(client),
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => core.end_input(client),
            Err(error) => {
                log::warn!("Closing a TLS connection: {error}");
                self.has_failed = true;
                // The alert that says why is still sent.
                core.close(client, Ending::AfterReplies);
            }
        }
    }

    fn decrypt(&mut self, mut bytes: &[u8], mut take: impl FnMut(&[u8])) -> io::Result<()> {
        while !bytes.is_empty() {
            self.connection.read_tls(&mut bytes)?;
            let processed = self.connection.process_new_packets();
            processed.map_err(io::Error::other)?;
            let mut reader = self.connection.reader();
            loop {
                let len = match reader.fill_buf() {
                    Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                    Ok(plain) => {
                        take(plain);
                        plain.len()
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                };
                reader.consume(len);
            }
        }
        Ok(())
    }

    /// What is next for the socket, and how much of the output that it has taken is left.
    #[inline(never)]
    pub fn seal(&mut self, client: &mut Client) -> (Outgoing, usize) {
        if self.plain.is_empty() && !client.output.bytes().is_empty() {
            self.plain = client.take_output(Outgoing::take);
        }
        let may_write = !self.has_failed && !self.connection.is_handshaking();
        let mut wire = Vec::new();
        self.drain(&mut wire);
        while may_write && self.unsealed_bytes() > 0 && wire.len() < SLICE_BYTES {
            match self.connection.writer().write(self.plain.front()) {
                Ok(len) => self.plain.advance(len),
                // TLS 1.2 cannot change its keys, which are good for only so many records.
                Err(error) => {
                    log::warn!("Closing a TLS connection: {error}");
                    self.has_failed = true;
                }
            }
            self.drain(&mut wire);
        }
        if self.unsealed_bytes() == 0 {
            self.plain.finish();
            let is_over = client.ending.is_some() && !client.is_running();
            if is_over && may_write && client.output.bytes().is_empty() {
                self.connection.send_close_notify();
                self.drain(&mut wire);
            }
        }
        let outgoing = match wire {
            bytes if bytes.is_empty() => Outgoing::Nothing,
            bytes => Outgoing::Buffer { bytes, sent: 0 },
        };
        (outgoing, self.unsealed_bytes())
    }

    fn drain(&mut self, wire: &mut Vec<u8>) {
        while self.connection.wants_write() {
            let written = self.connection.write_tls(wire);
            written.expect("a vector takes a write");
        }
    }
}
