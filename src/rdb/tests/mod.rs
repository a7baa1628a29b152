mod samples;

use super::*;
use crate::config::Config;
use crate::keyspace::Entry;
use crate::types::Value;
use crate::types::bloom::Bloom;
use crate::types::hash::{Field, Hash};
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::{Delivery, Group, NodeLimits, Stream, StreamId};
use fastrand::Rng;
use samples::{Sample, mutated, samples};
use std::io::{BufRead, BufReader, Read};
use std::num::NonZeroU16;
use std::sync::{Arc, LazyLock};

static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(Arc::default);

fn entries_in(source: &mut dyn BufRead) -> Result<Vec<Entry>, ReadError> {
    let entries = Reader::new(source, &CONFIG, 0)?.filter_map(|record| match record {
        Ok(Record::Entry { entry, .. }) => Some(Ok(entry)),
        other => other.err().map(Err),
    });
    entries.collect()
}

fn error_in(mut file: &[u8]) -> String {
    entries_in(&mut file)
        .err()
        .expect("it was read")
        .to_string()
}

fn file_of(entries: &[Entry], version: Version) -> Vec<u8> {
    let (mut file, mut checksum) = (Vec::new(), Checksum::default());
    write_header(version, &mut file);
    write_aux("name", "value", &mut file);
    write_function(b"source", &mut file);
    write_select(1, &mut file);
    write_sizes(entries.len(), 0, &mut file);
    let mut writer = Writer::new(version, CONFIG.clone(), 0);
    entries
        .iter()
        .for_each(|entry| writer.entry(entry, &mut file));
    checksum.update(&file);
    write_end(Some(checksum), &mut file);
    file
}

/// A file with the sample as its one key, and no checksum.
fn file_with(Sample { version, body, .. }: &Sample) -> Vec<u8> {
    let header = match version {
        80 => "VALKEY080".into(),
        _ => format!("REDIS{version:04}"),
    };
    [
        header.as_bytes(),
        &body[..1],
        b"\x01k",
        &body[1..],
        b"\xff\0\0\0\0\0\0\0\0",
    ]
    .concat()
}

fn digests(entries: &[Entry]) -> Vec<Digest> {
    entries.iter().map(Digest::of_value).collect()
}

fn stream_of(count: u64, long: &[u8]) -> Stream {
    let mut stream = Stream::default();
    let mut group = Group::new(StreamId::new(count, 0), None);
    group.add_consumer(b"", 5, None);
    group.add_consumer(b"reader", 5, Some(4));
    for ms in 1..=count {
        let (id, value) = (StreamId::new(ms, 0), if ms == 2 { long } else { b"value" });
        let limits = NodeLimits {
            entries: 100,
            bytes: 4096,
        };
        stream
            .entries_mut()
            .append(id, &[b"name", value], limits)
            .unwrap();
        group.assign(id, b"reader", Delivery::first(4));
    }
    stream.add_group(b"", Group::new(StreamId::MIN, Some(0)));
    stream.add_group(b"group", group);
    stream
}

/// A value of each kind, with `count` elements and a string of about `long_bytes`.
fn one_of_each(count: u64, long_bytes: usize) -> Vec<Entry> {
    let config: &Config = &CONFIG;
    let (mut noise, long) = (vec![0; long_bytes], b"compressible".repeat(long_bytes / 12));
    Rng::with_seed(1).fill(&mut noise);
    let (mut list, mut set) = (List::default(), Set::default());
    let (mut hash, mut sorted) = (Hash::default(), SortedSet::default());
    let mut filter = Bloom::new(count / 2, 0.01, NonZeroU16::new(2)).unwrap();
    let elements = (0..count).map(|number| number.to_string().into_bytes());
    for (number, element) in (0u32..).zip(elements.chain([long.clone(), noise.clone()])) {
        list.push(End::Tail, &element, config.into());
        set.insert(&element, config.into());
        sorted.insert(&element, f64::from(number) / 7.0, config.into());
        let expiry = (number % 3 == 0).then_some(u64::from(number) + 1);
        hash.insert(
            Field::lasting(&element, b"value").expiring(expiry),
            config.into(),
        );
        filter.insert(&element).unwrap();
    }
    let stream = stream_of(count, &long).into();
    let values = [
        Value::String(long),
        Value::String(noise),
        list.into(),
        set.into(),
        sorted.into(),
        filter.into(),
        stream,
        hash.into(),
    ];
    values
        .map(|value| Entry::new(b"key", value, Some(7)))
        .into()
}

#[test]
fn pieces_are_bounded_and_add_up_to_the_whole() {
    let entries = one_of_each(2100, 100_000);
    for (rdbcompression, budget) in [(true, 300), (false, 20_000)] {
        let config = Arc::new(Config {
            rdbcompression,
            ..Config::default()
        });
        let mut writer = Writer::new(Version::V12, config, 0);
        let mut file = b"REDIS0012".to_vec();
        for entry in &entries {
            let mut is_done = false;
            while !is_done {
                let before = file.len();
                is_done = writer.piece(entry, budget, &mut file);
                assert!(file.len() - before <= 2 * budget + 34_000);
                writer.entry(
                    &Entry::with_string(b"in", b"between", None),
                    &mut Vec::new(),
                );
            }
        }
        write_end(None, &mut file);
        let read = entries_in(&mut &file[..]).unwrap();
        assert_eq!(digests(&read), digests(&entries));
        // A table's order differs from copy to copy, but its size does not.
        let [copy, original] = [&read, &entries].map(|it| file_of(it, Version::V12).len());
        assert_eq!(copy, original);
        assert_eq!(file.len() < original + 1000, rdbcompression);
    }
}

#[test]
fn version_10_keeps_the_active_times_of_consumers() {
    let stream = [Entry::new(b"key", stream_of(3, b"").into(), None)];
    let read = entries_in(&mut &file_of(&stream, Version::V10)[..]).unwrap();
    assert_eq!(file_of(&read, Version::V11), file_of(&stream, Version::V11));
}

#[test]
fn a_node_may_not_repeat_long_names_without_end_and_ours_never_does() {
    let (name, mut stream) = (vec![b'n'; 60_000], Stream::default());
    for ms in 1..=3000 {
        let (id, unlimited) = (
            StreamId::new(ms, 0),
            NodeLimits {
                entries: 0,
                bytes: 0,
            },
        );
        stream
            .entries_mut()
            .append(id, &[&name[..], b""], unlimited)
            .unwrap();
    }
    let file = file_of(&[Entry::new(b"key", stream.into(), None)], Version::V10);
    assert!(entries_in(&mut &file[..]).unwrap()[0].memory_usage(9) < 200_000);

    let mut bytes = Vec::new();
    let mut node = write::Listpack::new(&mut bytes);
    [3000, 0, 1]
        .into_iter()
        .for_each(|count| node.integer(count));
    node.string(&name);
    let entries = (1..=3000).flat_map(|ms| [codes::entry_flag::SHARES_NAMES, ms, 0, 7, 4]);
    [0].into_iter()
        .chain(entries)
        .for_each(|number| node.integer(number));
    node.finish();
    let len = (bytes.len() as u32).to_be_bytes();
    let file = [
        &b"REDIS0009\x0f\x01k\x01\x10"[..],
        &[0; 16],
        b"\x80",
        &len,
        &bytes,
    ]
    .concat();
    assert!(error_in(&file).contains("repeats its field names too often"));
}

#[test]
fn a_duplicate_is_found_among_many_members() {
    for (form, after_name) in [(2, &b""[..]), (4, b"\x01v"), (5, &[0; 8])] {
        let element = |number: u8| [&[2, b'm', number][..], after_name].concat();
        let elements = Vec::from_iter((0..39).chain([20]).flat_map(element));
        let file = [&b"REDIS0010"[..], &[form, 1, b'k', 40], &elements].concat();
        assert!(error_in(&file).ends_with("twice"));
    }
}

#[test]
fn reading_stops_at_the_end_however_the_bytes_arrive() {
    let entries = one_of_each(5, 100);
    let bytes = [&file_of(&entries, Version::V12), &b"what follows"[..]].concat();
    for capacity in [1, 2, 7, 100, 10_000] {
        let (mut source, mut rest) = (
            BufReader::with_capacity(capacity, &bytes[..]),
            String::new(),
        );
        assert_eq!(
            digests(&entries_in(&mut source).unwrap()),
            digests(&entries)
        );
        source.read_to_string(&mut rest).unwrap();
        assert_eq!(rest, "what follows");
    }
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    let file = file_of(&one_of_each(4, 40), Version::V12);
    for at in 9..file.len() {
        assert_eq!(
            error_in(&file[..at]),
            format!("at offset {at}: the data ends too soon")
        );
        let mut changed = file.clone();
        changed[at] ^= 0x10;
        assert!(entries_in(&mut &changed[..]).is_err(), "at {at}");
    }
}

#[test]
fn each_sample_is_read_or_refused_for_its_reason() {
    for sample in samples() {
        let mut file = file_with(&sample);
        // The damage must show in the value, and not in the end of the file.
        file.truncate(file.len() - if sample.outcome.is_err() { 9 } else { 0 });
        let read = entries_in(&mut &file[..]);
        match (read.map_err(|error| error.to_string()), sample.outcome) {
            (Ok(entries), Ok(_)) if entries.len() == 1 => {}
            (Err(error), Err(reason)) if error.contains(reason) => {}
            (read, _) => panic!("{}: {:?}", sample.name, read.err()),
        }
    }
}

#[test]
fn what_cannot_be_loaded_is_named() {
    for (file, reason) in [
        (&b"REDIS0013"[..], "Redis's RDB version 13"),
        (b"VALKEY081", "Valkey's RDB version 81"),
        (b"REDIS0080", "Redis's RDB version 80"),
        (b"*1\r\n$4\r\nPING", "does not start as an RDB file"),
        (b"REDIS0009\xfe\x10", "offset 11: it has database 16"),
        (
            b"REDIS0009\xf7\x81\x30\x16\xe5\xa2\x89\xbe\xf8\x01",
            "'MBbloom--', encoding 1",
        ),
        (b"VALKEY080\xf3", "importing slots"),
    ] {
        assert!(error_in(file).contains(reason), "{}", error_in(file));
    }
}

#[test]
fn hints_and_empty_collections_are_passed_over() {
    let file = b"REDIS0001\xf4\x01\x02\x03\xfc\x01\0\0\0\0\0\0\0\x02\x01e\x00\x00\x01a\x01v\xfd\x02\0\0\0\x00\x01b\x01v\xff";
    let entries = entries_in(&mut &file[..]).unwrap();
    assert_eq!(
        Vec::from_iter(entries.iter().map(Entry::expiry)),
        [None, Some(2000)]
    );
}

/// `SLOTWISE_SEEDS` makes it long. Whatever is read must be small, and fit to be written and read again.
#[test]
fn mutated_files_never_give_a_broken_value() {
    const MUTANTS_PER_SEED: usize = 1000;
    let seeds = std::env::var("SLOTWISE_SEEDS").map_or(10, |count| count.parse().unwrap());
    let mut files = Vec::from_iter(samples().iter().map(file_with));
    for entry in one_of_each(4, 40) {
        let mut file = file_of(&[entry], Version::V12);
        file.last_chunk_mut::<8>().unwrap().fill(0);
        files.push(file);
    }
    let mut accepted = 0;
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..MUTANTS_PER_SEED {
            let (header, records) = rng.choice(&files).unwrap().split_at(9);
            let file = [header, &mutated(records, &mut rng)].concat();
            let Ok(entries) = entries_in(&mut &file[..]) else {
                continue;
            };
            accepted += 1;
            let memory: usize = entries.iter().map(|entry| entry.memory_usage(100)).sum();
            let again = entries_in(&mut &file_of(&entries, Version::V12)[..]);
            let is_same = again.is_ok_and(|again| digests(&again) == digests(&entries));
            assert!(
                is_same && memory < 100 * file.len(),
                "seed {seed}: {}",
                hex::encode(file)
            );
        }
    }
    assert!(accepted > seeds * 20, "only {accepted} mutants got through");
}
