//! The reader of log files, on damage outside its checksums and on nonsense inside them.

use super::SpanReader;
use super::frames::{FILE_HEADER, Salt};
use super::stage::{RING_BYTES, Stage};
use crate::persistence::fault::Fault;
use crate::persistence::manifest::Generation;
use crate::persistence::store::Store;
use proptest::collection::vec;
use proptest::prelude::*;

const GENERATION: Generation = Generation(7);
const UNITS: u64 = 12;

/// Each unit has a part in both lanes, whose one command is a letter.
fn parts_of(lane: usize) -> Vec<u8> {
    let part = |number: u64| {
        let command = [b'a' + 2 * (number as u8 - 1) + lane as u8];
        let effect = [
            &(lane as u32).to_le_bytes()[..],
            &[0; 8],
            &1u64.to_le_bytes(),
            &command,
        ]
        .concat();
        let len = effect.len() as u64;
        [
            &number.to_le_bytes()[..],
            &2u32.to_le_bytes(),
            &len.to_le_bytes(),
            &effect,
        ]
        .concat()
    };
    (1..=UNITS).flat_map(part).collect()
}

/// Frames that cut through parts. Each says that all before it is synced, as does a last, empty one.
fn file_of(lane: usize, parts: &[u8]) -> Vec<u8> {
    let mut file = FILE_HEADER.to_vec();
    for payload in parts.chunks(50).chain([&[][..]]) {
        let offset = file.len() as u64;
        file.extend(Salt::of(GENERATION, lane).header(offset, offset, payload));
        file.extend(payload);
    }
    file
}

/// The stream, and the fault that ended it.
fn read(files: [Vec<u8>; 2]) -> (Vec<u8>, Option<Fault>) {
    read_with_stage(files, |_| ())
}

/// The same after `fill` has had the second lane's stage.
fn read_with_stage(files: [Vec<u8>; 2], fill: impl FnOnce(Stage)) -> (Vec<u8>, Option<Fault>) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store {
        dir: dir.path().into(),
        subdir: None,
        name: "log".into(),
    };
    for (lane, file) in files.iter().enumerate() {
        std::fs::write(store.log_path(GENERATION, lane), file).unwrap();
    }
    fill(Stage::create(&store.log_path(GENERATION, 1)).unwrap());
    let span = super::open_span(2, 0, GENERATION);
    let (mut reader, mut stream) = (SpanReader::new(&store, &span), Vec::new());
    let outcome = reader
        .read(&mut stream)
        .and_then(|_| reader.count_unreached());
    (stream, outcome.err())
}

proptest! {
    #![proptest_config(crate::seeded(300))]
    #[test]
    fn a_changed_bit_is_found_and_only_whole_units_before_it_are_read(at: usize, bit in 0..8u8) {
        let mut files = [0, 1].map(|lane| file_of(lane, &parts_of(lane)));
        let (whole, _) = read(files.clone());
        prop_assert!(whole.ends_with(b"abcdefghijklmnopqrstuvwx"));
        let at = at % (files[1].len() - super::frames::HEADER_BYTES);
        files[1][at] ^= 1 << bit;
        let (stream, fault) = read(files);
        let offset = fault.and_then(|fault| fault.offset).unwrap() as usize;
        prop_assert!(offset <= at && at < offset + 72);
        prop_assert!(whole.starts_with(&stream) && (whole.len() - stream.len()) % 2 == 0 || stream.is_empty());
    }

    #[test]
    fn nonsense_in_sound_frames_ends_the_stream(edits in vec(any::<(usize, u8)>(), 1..6)) {
        let mut parts = parts_of(1);
        for (at, byte) in edits {
            let at = at % parts.len();
            parts[at] = byte;
        }
        let (stream, fault) = read([file_of(0, &parts_of(0)), file_of(1, &parts)]);
        prop_assert_eq!(fault, None);
        prop_assert!(stream.len() < 4 * parts.len());
    }
}

proptest! {
    #![proptest_config(crate::seeded(24))]
    #[test]
    fn a_stage_continues_a_log_that_ends_anywhere_but_not_from_another_lap(at: usize, laps in 0..2u64) {
        // Empty frames take the log up to the end of the ring.
        let log_of_lap = |lap: u64| {
            let (salt, mut log, parts) = (Salt::of(GENERATION, 1), FILE_HEADER.to_vec(), parts_of(1));
            let padding = std::iter::repeat_n(&[][..], (RING_BYTES - 300) / super::frames::HEADER_BYTES);
            for payload in padding.chain(parts.chunks(50)) {
                log.extend(salt.header(log.len() as u64 + lap * RING_BYTES as u64, 0, payload));
                log.extend(payload);
            }
            log
        };
        let (end, first) = (RING_BYTES - 200 + at % 400, RING_BYTES - 1000);
        let (whole, staged) = (log_of_lap(0), log_of_lap(laps).split_off(first));
        let files = [file_of(0, &parts_of(0)), whole[..end].to_vec()];
        let (stream, fault) = read_with_stage(files, |stage| stage.put(first as u64, &staged).unwrap());
        prop_assert_eq!((stream.ends_with(b"abcdefghijklmnopqrstuvwx"), fault), (laps == 0, None));
    }
}
