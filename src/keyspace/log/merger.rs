//! Merges the logs of all shards, the *lanes*, into one ordinary Redis stream.
//!
//! The stream is a function of the parts alone, however their bytes arrive, so two mergers that
//! start from one position write the same bytes. It never passes a unit that lacks a part.

use super::{Effect, LogNumber, RecordedPart};
use crate::protocol::encode_command;
use bytes::{Buf, BytesMut};
use smallvec::SmallVec;

/// A point between two units of the stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MergePosition {
    /// The last number merged.
    pub after: LogNumber,
    /// The database that the stream has selected, if it has.
    pub db: Option<usize>,
}

pub struct Merger {
    lanes: Vec<BytesMut>,
    pub position: MergePosition,
}

impl Merger {
    /// Parts with numbers up to the position's are passed over.
    pub fn new(lanes: usize, position: MergePosition) -> Self {
        let lanes = vec![BytesMut::new(); lanes];
        Self { lanes, position }
    }

    /// Takes the next bytes of a lane, which may end inside a part.
    pub fn push(&mut self, lane: usize, bytes: &[u8]) {
        self.lanes[lane].extend_from_slice(bytes);
    }

    /// Whether a lane holds a whole part that is still to be merged.
    pub fn has_part(&mut self, lane: usize) -> bool {
        pass_merged(&mut self.lanes[lane], self.position.after);
        RecordedPart::first_of(&self.lanes[lane]).is_some()
    }

    /// Empties a lane, and returns what it held.
    pub fn take_unmerged(&mut self, lane: usize) -> BytesMut {
        pass_merged(&mut self.lanes[lane], self.position.after);
        self.lanes[lane].split()
    }

    /// Appends the next unit's commands, which may be none. False if a part of it is missing.
    pub fn merge_next(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(number) = self.position.after.checked_add(1) else {
            return false;
        };
        (self.lanes.iter_mut()).for_each(|lane| pass_merged(lane, number - 1));
        let heads = self
            .lanes
            .iter()
            .filter_map(|it| RecordedPart::first_of(it));
        let parts: SmallVec<[_; 8]> = heads.filter(|it| it.header.number == number).collect();
        let lacks_others = |part: &RecordedPart| part.header.parts as usize != parts.len();
        if parts.is_empty() || parts.iter().any(lacks_others) {
            return false;
        }
        let mut effects: SmallVec<[_; 64]> = parts.iter().flat_map(RecordedPart::effects).collect();
        if parts.len() > 1 {
            effects.sort_by_key(|effect| (effect.place, effect.step));
        }
        for atom in effects.chunk_by(|one, next| one.place == next.place) {
            self.position.write_atom(atom, out);
        }
        self.position.after = number;
        true
    }
}

fn pass_merged(lane: &mut BytesMut, merged: LogNumber) {
    while let Some(part) = RecordedPart::first_of(lane).filter(|it| it.header.number <= merged) {
        lane.advance(part.len());
    }
}

impl MergePosition {
    fn write_atom(&mut self, atom: &[Effect], out: &mut Vec<u8>) {
        self.select(atom[0].db, out);
        if let [only] = atom {
            return out.extend_from_slice(only.command);
        }
        encode_command(out, &["MULTI"]);
        for effect in atom {
            self.select(effect.db, out);
            out.extend_from_slice(effect.command);
        }
        encode_command(out, &["EXEC"]);
    }

    #[inline]
    fn select(&mut self, db: usize, out: &mut Vec<u8>) {
        if self.db.replace(db) != Some(db) {
            encode_command(out, &["SELECT", itoa::Buffer::new().format(db)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Log, LogPart, encode_effect};
    use super::*;

    /// Each effect is a place, a database and a word.
    fn part(number: LogNumber, parts: u32, effects: &[(u32, usize, &str)]) -> Vec<u8> {
        let (mut log, mut encoded) = (Log::default(), Vec::new());
        for &(place, db, word) in effects {
            encode_effect(&mut encoded, (place, 0), db, &[word]);
        }
        log.append(LogPart { number, parts }, &encoded);
        log.bytes
    }

    fn merge_all(merger: &mut Merger) -> String {
        let mut out = Vec::new();
        while merger.merge_next(&mut out) {}
        let text = String::from_utf8(out).unwrap();
        let words = text.lines().filter(|line| !line.starts_with(['*', '$']));
        words.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn effects_go_by_place_and_those_of_one_place_are_a_transaction() {
        let mut merger = Merger::new(2, MergePosition::default());
        merger.push(0, &part(1, 2, &[(2, 0, "b"), (4, 0, "c")]));
        merger.push(1, &part(1, 2, &[(0, 0, "a"), (4, 3, "d"), (6, 3, "e")]));
        assert_eq!(
            merge_all(&mut merger),
            "SELECT 0 a b MULTI c SELECT 3 d EXEC e"
        );
    }

    #[test]
    fn the_stream_waits_at_a_gap_and_passes_over_what_is_behind_it() {
        let mut merger = Merger::new(
            2,
            MergePosition {
                after: 1,
                db: Some(0),
            },
        );
        merger.push(0, &part(1, 2, &[(0, 0, "old")]));
        merger.push(0, &part(2, 2, &[(0, 0, "a")]));
        merger.push(0, &part(4, 1, &[(0, 0, "c")]));
        let empty = part(2, 2, &[]);
        merger.push(1, &empty[..7]);
        assert_eq!(merge_all(&mut merger), "");
        merger.push(1, &empty[7..]);
        assert_eq!(merge_all(&mut merger), "a");
        assert!(merger.has_part(0) && !merger.has_part(1));
        merger.push(1, &part(3, 1, &[(0, 0, "b")]));
        assert_eq!(merge_all(&mut merger), "b c");
    }
}
