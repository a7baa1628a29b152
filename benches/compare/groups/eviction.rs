//! A cache at its limit: what fits, what stays resident, and how often a key is found.
//!
//! These measure bytes and hits and not time, and every server gets the same requests.

use crate::Result;
use crate::scenario::Target::{Over, Under};
use crate::scenario::{LEVEL, Metric, Scenario, reading, scenario};
use crate::server::Server;
use fastrand::Rng;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

const GROWTH: Metric = Metric::cost("resident growth, times the limit");
const FILL: Metric = Metric {
    name: "values, % of the limit",
    higher_is_better: true,
};
const HITS: Metric = Metric {
    name: "hits %",
    higher_is_better: true,
};

const LARGE_CACHE: &str = "--maxmemory 200mb --maxmemory-policy allkeys-lru";
const LIMIT_BYTES: usize = 200 << 20;
/// Resident memory is slow to read, so that is done once for this many bytes written.
const SAMPLING_BYTES: usize = 4 << 20;
const PIPELINE: usize = 64;
const ZIPF_KEYS: usize = 200_000;
const ZIPF_EXPONENT: f64 = 0.99;
/// The first half of the reads fills the cache, and is not counted.
const ZIPF_READS: usize = 800_000;
const ZIPF_VALUE_BYTES: usize = 500;

type Size = fn(&mut Rng) -> usize;

#[rustfmt::skip]
pub fn scenarios() -> Vec<Scenario> {
    let even: Size = |_| 1000;
    // From 16 bytes to 64 KB, with each doubling as likely as any other.
    let uneven: Size = |rng| 2_f64.powf(4.0 + 12.0 * rng.f64()) as usize;
    vec![
        overfill("1,000-byte values, spread out", "", even).target(FILL, Over(75.0)),
        overfill("1,000-byte values, one hash tag", "{tag}", even).target(FILL, Over(75.0)),
        overfill("uneven values, spread out", "", uneven),
        overfill("uneven values, one hash tag", "{tag}", uneven),
        zipf("Zipf reads, LRU").settings("--maxmemory 20mb --maxmemory-policy allkeys-lru"),
        zipf("Zipf reads, LFU").settings("--maxmemory 20mb --maxmemory-policy allkeys-lfu"),
    ]
}

/// A connection that sends a pipeline at a time.
struct Cache(BufReader<TcpStream>);

impl Cache {
    fn set(&mut self, entries: &[(String, usize)]) -> Result<()> {
        let mut requests = Vec::new();
        for (key, size) in entries {
            write!(
                requests,
                "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${size}\r\n",
                key.len()
            )?;
            requests.resize(requests.len() + size, b'x');
            requests.extend(b"\r\n");
        }
        self.0.get_mut().write_all(&requests)?;
        entries.iter().try_for_each(|_| match &*self.line()? {
            "+OK" => Ok(()),
            other => Err(format!("SET was answered with {other}").into()),
        })
    }

    /// The length of each value that is there.
    fn get(&mut self, keys: &[String]) -> Result<Vec<Option<u64>>> {
        let requests = String::from_iter(keys.iter().map(|key| format!("GET {key}\r\n")));
        self.0.get_mut().write_all(requests.as_bytes())?;
        let mut read_one = || {
            let line = self.line()?;
            let len: i64 = line.strip_prefix('$').ok_or(line.clone())?.parse()?;
            let len = u64::try_from(len).ok();
            let mut value = (&mut self.0).take(len.map_or(0, |len| len + 2));
            std::io::copy(&mut value, &mut std::io::sink())?;
            Ok(len)
        };
        keys.iter().map(|_| read_one()).collect()
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.trim_end().into())
    }
}

fn connect(server: &Server) -> Result<Cache> {
    Ok(Cache(BufReader::new(server.connect()?)))
}

/// Writes three times the limit.
fn overfill(name: &str, tag: &'static str, size: Size) -> Scenario {
    let row = scenario(name, move |server, _| {
        let (mut cache, mut rng) = (connect(server)?, Rng::with_seed(1));
        let before = server.process.resident_bytes()?;
        let (mut keys, mut written, mut peak) = (Vec::new(), 0, before);
        while written < 3 * LIMIT_BYTES {
            let numbers = keys.len()..keys.len() + PIPELINE;
            let batch = Vec::from_iter(numbers.map(|n| (format!("{tag}key:{n}"), size(&mut rng))));
            cache.set(&batch)?;
            let stretch = written / SAMPLING_BYTES;
            written += batch.iter().map(|(_, size)| size).sum::<usize>();
            keys.extend(batch.into_iter().map(|(key, _)| key));
            if written / SAMPLING_BYTES > stretch {
                peak = peak.max(server.process.resident_bytes()?);
            }
        }
        let mut kept = 0;
        for batch in keys.chunks(PIPELINE) {
            kept += cache.get(batch)?.iter().flatten().sum::<u64>();
        }
        Ok(vec![
            reading(GROWTH, (peak - before) / LIMIT_BYTES as f64),
            reading(FILL, 100.0 * kept as f64 / LIMIT_BYTES as f64),
        ])
    });
    let row = row.settings(LARGE_CACHE).single_use();
    row.target(GROWTH, Under(1.2))
}

/// Reads keys by Zipf's law, and writes each that is missing.
fn zipf(name: &str) -> Scenario {
    let row = scenario(name, |server, _| {
        let (mut cache, mut rng) = (connect(server)?, Rng::with_seed(1));
        let weights = (1..=ZIPF_KEYS).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        let (weights, batches) = (Vec::from_iter(weights), ZIPF_READS / PIPELINE);
        let mut misses = 0;
        for batch in 0..batches {
            let keys = [(); PIPELINE].map(|()| {
                let mark = rng.f64() * weights[ZIPF_KEYS - 1];
                format!("key:{}", weights.partition_point(|sum| *sum < mark))
            });
            let found = cache.get(&keys)?;
            let missing = keys.into_iter().zip(found).filter(|(_, it)| it.is_none());
            let missing = Vec::from_iter(missing.map(|(key, _)| (key, ZIPF_VALUE_BYTES)));
            cache.set(&missing)?;
            misses += missing.len() * usize::from(batch >= batches / 2);
        }
        let hits = 100.0 - 100.0 * misses as f64 / (ZIPF_READS / 2) as f64;
        Ok(vec![reading(HITS, hits)])
    });
    row.single_use().target(HITS, LEVEL)
}
