//! Cuts a stream of commands into pieces that hold whole transactions only.
//!
//! A piece runs as one unit, which is atomic already, so MULTI and EXEC are left out of it.

use crate::protocol::{Parsed, RequestLimits, RequestParser};
use bytes::BytesMut;

/// A piece ends at the first boundary past either of these. It keeps a tick to about a millisecond.
const PIECE_COMMANDS: usize = 1024;
const PIECE_BYTES: usize = 1 << 20;
/// The longest annotation that Redis writes is a timestamp.
const MAX_ANNOTATION_BYTES: usize = 1024;

pub struct Piece {
    /// What to apply.
    pub commands: Vec<u8>,
    /// The bytes of the stream that it stands for, as they came.
    pub source: BytesMut,
}

/// The stream holds something that is not a command.
#[derive(Debug, PartialEq, Eq)]
pub struct BadStream {
    pub offset: u64,
}

#[derive(Default)]
pub struct Splitter {
    input: BytesMut,
    parser: RequestParser,
    /// How much of the stream has left in pieces.
    offset: u64,
    /// How much of `input` has been read, and what of that is to be applied.
    scanned: usize,
    commands: Vec<u8>,
    in_transaction: bool,
}

impl Splitter {
    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// How much of the stream has left in pieces.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The bytes that are in no piece yet. After `next` has given `None`, they are unfinished.
    pub fn pending_bytes(&self) -> usize {
        self.input.len()
    }

    /// The next piece, if anything is whole. `applies` sees each command once, and may leave it out.
    pub fn next(
        &mut self,
        mut applies: impl FnMut(&[&[u8]]) -> bool,
    ) -> Result<Option<Piece>, BadStream> {
        let (mut words, mut count) = (Vec::new(), 0);
        let (mut source_len, mut commands_len) = (0, 0);
        while count < PIECE_COMMANDS && source_len < PIECE_BYTES || source_len == 0 {
            let rest = &self.input[self.scanned..];
            words.clear();
            let len = match read_command(&mut self.parser, rest, &mut words) {
                Ok(Some(len)) => len,
                // What is whole before the fault goes first.
                Err(()) if source_len == 0 => {
                    let offset = self.offset + self.scanned as u64;
                    return Err(BadStream { offset });
                }
                Ok(None) | Err(()) => break,
            };
            match words[..] {
                [] => {}
                [name] if name.eq_ignore_ascii_case(b"multi") => self.in_transaction = true,
                [name] if name.eq_ignore_ascii_case(b"exec") => self.in_transaction = false,
                _ if applies(&words) => self.commands.extend_from_slice(&rest[..len]),
                _ => {}
            }
            self.scanned += len;
            count += 1;
            if !self.in_transaction {
                (source_len, commands_len) = (self.scanned, self.commands.len());
            }
        }
        Ok((source_len > 0).then(|| self.cut(source_len, commands_len)))
    }

    fn cut(&mut self, source_len: usize, commands_len: usize) -> Piece {
        self.scanned -= source_len;
        self.offset += source_len as u64;
        let unfinished = self.commands.split_off(commands_len);
        Piece {
            commands: std::mem::replace(&mut self.commands, unfinished),
            source: self.input.split_to(source_len),
        }
    }
}

/// The length of the command that starts `input`. An annotation or an empty line has no words.
fn read_command<'a>(
    parser: &mut RequestParser,
    input: &'a [u8],
    words: &mut Vec<&'a [u8]>,
) -> Result<Option<usize>, ()> {
    match input.first() {
        None => Ok(None),
        Some(b'*') => match parser.parse(input, RequestLimits::NONE, words) {
            Ok(Parsed::Whole { len }) => Ok(Some(len)),
            Ok(Parsed::Incomplete) => Ok(None),
            Ok(Parsed::Quoted { .. }) | Err(_) => Err(()),
        },
        Some(b'#' | b'\r' | b'\n') => match memchr::memchr(b'\n', input) {
            None if input.len() > MAX_ANNOTATION_BYTES => Err(()),
            end => Ok(end.map(|end| end + 1)),
        },
        Some(_) => Err(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::encode_command;
    use proptest::prelude::*;

    fn stream(commands: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for command in commands {
            encode_command(&mut bytes, &command.split(' ').collect::<Vec<_>>());
        }
        bytes
    }

    #[test]
    fn a_transaction_is_never_cut_however_its_bytes_arrive() {
        let source = stream(&["SET a 1", "MULTI", "DEL a", "PING", "DEL b", "exec"]);
        for step in 1..source.len() {
            let (mut splitter, mut pieces) = (Splitter::default(), Vec::new());
            for bytes in source.chunks(step) {
                splitter.push(bytes);
                while let Some(piece) = splitter.next(|words| words[0] != b"PING").unwrap() {
                    pieces.push(piece.commands);
                }
            }
            assert_eq!(pieces.concat(), stream(&["SET a 1", "DEL a", "DEL b"]));
            let transaction = stream(&["DEL a", "DEL b"]);
            assert!(pieces.last().unwrap().ends_with(&transaction));
            assert_eq!(splitter.offset(), source.len() as u64);
        }
    }

    #[test]
    fn a_fault_is_reported_at_its_offset_after_what_precedes_it() {
        let mut splitter = Splitter::default();
        splitter.push(b"#TS:1\r\n*1\r\n$4\r\nPING\r\nPING\r\n");
        let piece = splitter.next(|_| true).unwrap().unwrap();
        assert_eq!(piece.commands, stream(&["PING"]));
        assert_eq!(
            splitter.next(|_| true).err(),
            Some(BadStream { offset: 21 })
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]
        #[test]
        fn any_bytes_give_pieces_or_a_fault(
            edits in proptest::collection::vec((any::<usize>(), "[*$#\r\n0-9x-]{0,12}"), 1..4),
            step in 1..40usize,
        ) {
            let mut source = stream(&["SET a 1", "MULTI", "RPUSH list x y", "EXEC", "DEL a"]);
            for (at, text) in edits {
                let at = at % source.len();
                source.splice(at..=at, text.bytes());
            }
            let (mut splitter, mut seen) = (Splitter::default(), Vec::new());
            for bytes in source.chunks(step) {
                splitter.push(bytes);
                while let Ok(Some(piece)) = splitter.next(|_| true) {
                    seen.extend_from_slice(&piece.source);
                }
            }
            prop_assert!(source.starts_with(&seen));
            prop_assert_eq!(seen.len() + splitter.pending_bytes(), source.len());
        }
    }
}
