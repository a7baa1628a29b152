//! The requests that one tick has parsed. They point into the clients' input, which is not copied.
//!
//! Invariant: every slice in `words` lies in a buffer in `inputs`, `adoptable` or `unquoted`.
//! Those do not move or change while the batch has them, and `clear` drops the slices first.

use super::table::Bracket;
use super::{ClientRef, Command};
use crate::keyspace::{Caller, Located, ShardSet};
use crate::protocol::{Parsed, Protocol, ProtocolError, RequestLimits, RequestParser};
use bytes::{Bytes, BytesMut};
use std::ops::Range;

/// A huge request must not leave huge lists in a recycled batch.
const MAX_KEPT_ITEMS: usize = 16 * 1024;

pub struct Request {
    /// `None` if there is no such command.
    pub command: Option<&'static Command>,
    pub words: Range<usize>,
    pub keys: Range<usize>,
    /// The shards of its keys.
    pub shards: ShardSet,
}

impl Request {
    #[inline]
    pub(super) fn bracket(&self) -> Option<Bracket> {
        self.command?.bracket
    }
}

/// One client's consecutive requests, which go whole into one unit.
pub struct Run {
    pub client: ClientRef,
    pub requests: Range<usize>,
    /// What followed the requests, if it was not one.
    pub error: Option<ProtocolError>,
    pub caller: Caller,
    pub protocol: Protocol,
}

#[derive(Default)]
pub struct Batch {
    words: Vec<&'static [u8]>,
    inputs: Vec<BytesMut>,
    /// Inputs that each hold just one large request.
    pub adoptable: Vec<Bytes>,
    unquoted: Vec<Vec<Vec<u8>>>,
    pub keys: Vec<Located>,
    pub requests: Vec<Request>,
    pub runs: Vec<Run>,
    /// The length of its requests, less those that will be kept and not copied.
    pub bytes: usize,
}

impl Batch {
    #[inline]
    pub fn words(&self, range: &Range<usize>) -> &[&[u8]] {
        &self.words[range.clone()]
    }

    pub fn clear(&mut self) {
        self.words.clear();
        self.words.shrink_to(MAX_KEPT_ITEMS);
        self.keys.clear();
        self.keys.shrink_to(MAX_KEPT_ITEMS);
        self.requests.clear();
        self.runs.clear();
        self.bytes = 0;
        self.inputs.clear();
        self.adoptable.clear();
        self.unquoted.clear();
    }

    /// Parses requests from the front of `input`, and offers each to `take` with the list of keys.
    /// Returns whether it stopped for want of bytes.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut BytesMut,
        parser: &mut RequestParser,
        limits: RequestLimits,
        enough_bytes: usize,
        mut take: impl FnMut(&[&[u8]], Range<usize>, &mut Vec<Located>, &mut Vec<Request>) -> Taken,
    ) -> Result<bool, ProtocolError> {
        // SAFETY: the slices that stay in `words` lie in the first `consumed` bytes, which move
        // into `inputs` below without moving in memory. Nothing touches `input` until then.
        let bytes: &'static [u8] = unsafe { &*std::ptr::from_ref::<[u8]>(input) };
        let mut consumed = 0;
        let outcome = loop {
            let first = self.words.len();
            let len = match parser.parse(&bytes[consumed..], limits, &mut self.words) {
                Ok(Parsed::Whole { len }) => len,
                Ok(Parsed::Quoted { len, words }) => {
                    self.keep(words);
                    len
                }
                Ok(Parsed::Incomplete) => break Ok(true),
                Err(error) => break Err(error),
            };
            let range = first..self.words.len();
            let taken = match &self.words[first..] {
                [] => Taken::AndMore,
                words => take(words, range, &mut self.keys, &mut self.requests),
            };
            consumed += len;
            if taken == Taken::AsLast || consumed >= enough_bytes {
                break Ok(false);
            }
        };
        if consumed > 0 {
            self.inputs.push(input.split_to(consumed));
            self.bytes += consumed;
        }
        outcome
    }

    /// Lets a key keep the buffer of the input that was parsed last.
    pub fn offer_last_input(&mut self) {
        if let Some(input) = self.inputs.pop() {
            self.bytes -= input.len();
            self.adoptable.push(input.freeze());
        }
    }

    fn keep(&mut self, words: Vec<Vec<u8>>) {
        // SAFETY: the words move into `unquoted`, and their bytes stay where they are.
        let kept = words
            .iter()
            .map(|word| unsafe { &*std::ptr::from_ref(word.as_slice()) });
        self.words.extend(kept);
        self.unquoted.push(words);
    }
}

/// What became of a parsed request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    AndMore,
    AsLast,
}
