//! Reads the files of a span back as one stream of commands. It blocks.

use super::frames::{FrameReader, Next, Salt};
use super::stage;
use crate::keyspace::{LogNumber, MergePosition, Merger, RecordedPart};
use crate::persistence::fault::Fault;
use crate::persistence::manifest::Span;
use crate::persistence::store::Store;
use std::collections::VecDeque;
use std::path::PathBuf;

/// The stream is handed on in about this much at a time.
const BATCH_BYTES: usize = 64 * 1024;

struct LaneFiles {
    open: Option<FrameReader>,
    unopened: VecDeque<(PathBuf, Salt)>,
    /// The last file opened, and how far it is good.
    end: (PathBuf, u64),
}

pub struct SpanReader {
    lanes: Vec<LaneFiles>,
    merger: Merger,
    through: Option<LogNumber>,
    /// How much of the files has been read.
    pub bytes: u64,
    /// The first place where a file ends in the middle of a write.
    pub torn: Option<Fault>,
}

impl SpanReader {
    pub fn new(store: &Store, span: &Span) -> Self {
        let files_of = |lane| LaneFiles {
            open: None,
            unopened: (span.generations.iter())
                .map(|&it| (store.log_path(it, lane), Salt::of(it, lane)))
                .collect(),
            end: Default::default(),
        };
        let position = MergePosition {
            after: span.after,
            db: None,
        };
        Self {
            lanes: (0..span.lanes).map(files_of).collect(),
            merger: Merger::new(span.lanes, position),
            through: span.through,
            bytes: 0,
            torn: None,
        }
    }

    /// The number of the last unit that has been read.
    pub fn last_number(&self) -> LogNumber {
        self.merger.position.after
    }

    /// Appends the commands of some whole units. False at the end, or at the first gap.
    pub fn read(&mut self, out: &mut Vec<u8>) -> Result<bool, Fault> {
        while out.len() < BATCH_BYTES {
            if self.through.is_some_and(|last| self.last_number() >= last) {
                return Ok(false);
            }
            if !self.merge_next(out)? {
                return self.through.map_or(Ok(false), |_| Err(self.shortfall()));
            }
        }
        Ok(true)
    }

    /// Reads no further than the unit needs, so that damage behind it does not hide it.
    fn merge_next(&mut self, out: &mut Vec<u8>) -> Result<bool, Fault> {
        if self.merger.merge_next(out) {
            return Ok(true);
        }
        let mut outcome = Ok(false);
        for lane in 0..self.lanes.len() {
            if let Err(fault) = self.fill(lane) {
                outcome = Err(fault);
            }
        }
        match self.merger.merge_next(out) {
            true => Ok(true),
            false => outcome,
        }
    }

    /// Reads until the lane has a whole part, or has ended.
    fn fill(&mut self, index: usize) -> Result<bool, Fault> {
        while !self.merger.has_part(index) {
            let lane = &mut self.lanes[index];
            let Some(file) = &mut lane.open else {
                let Some((path, salt)) = lane.unopened.front() else {
                    return Ok(false);
                };
                lane.open = Some(FrameReader::open(path, *salt)?);
                lane.unopened.pop_front();
                continue;
            };
            let start = file.offset;
            let is_torn = match file.next()? {
                Next::Payload(payload) => {
                    self.merger.push(index, payload);
                    self.bytes += file.offset - start;
                    continue;
                }
                Next::End => !self.merger.take_unmerged(index).is_empty(),
                Next::Torn => {
                    self.merger.take_unmerged(index);
                    true
                }
            };
            if is_torn && self.through.is_none() && lane.unopened.is_empty() {
                let reason = "the file ends in an unfinished write";
                self.torn
                    .get_or_insert(Fault::at(&file.path, start, reason));
            }
            (lane.end, lane.open) = ((file.path.clone(), start), None);
        }
        Ok(true)
    }

    /// Blames a lane that has ended, if one has.
    fn shortfall(&self) -> Fault {
        let ended = self.lanes.iter().find(|lane| lane.open.is_none());
        let lane = ended.unwrap_or(&self.lanes[0]);
        let open = lane.open.as_ref().map(|it| (&it.path, it.offset));
        let (path, offset) = open.unwrap_or((&lane.end.0, lane.end.1));
        let (reason, stage) = (
            "writes that an earlier start-up found are missing",
            stage::path_beside(path),
        );
        match stage.exists() {
            true => Fault::at(path, offset, format!("{reason} here, and from {stage:?}")),
            false => Fault::at(path, offset, reason),
        }
    }

    /// Reads all that lies past the gap of an open span, which must be sound too. Returns how many
    /// of its parts would have changed something.
    pub fn count_unreached(&mut self) -> Result<usize, Fault> {
        let mut count = 0;
        for lane in 0..self.lanes.len() {
            while self.through.is_none() && self.fill(lane)? {
                let bytes = self.merger.take_unmerged(lane);
                let mut whole = 0;
                for part in RecordedPart::all_of(&bytes) {
                    whole += part.len();
                    count += usize::from(part.has_effects());
                }
                self.merger.push(lane, &bytes[whole..]);
            }
        }
        Ok(count)
    }
}
