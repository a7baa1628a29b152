//! Key names that lie on chosen shards, computed apart from the server's own routing.

const SLOTS: usize = 16384;

/// The cluster slot of a key, with `{hash tags}`.
pub fn slot_of(key: impl AsRef<[u8]>) -> usize {
    const CRC16: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
    let key = key.as_ref();
    usize::from(CRC16.checksum(hash_tag(key).unwrap_or(key))) % SLOTS
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// The shard that holds a key, outside cluster mode.
pub fn shard_of(key: impl AsRef<[u8]>, threads: usize) -> usize {
    slot_of(key) * threads / SLOTS
}

/// The first of `prefix0`, `prefix1` and so on that lies on `shard`.
#[track_caller]
pub fn key_on_shard(prefix: &str, shard: usize, threads: usize) -> String {
    (0..SLOTS)
        .map(|number| format!("{prefix}{number}"))
        .find(|key| shard_of(key, threads) == shard)
        .expect("the shard exists, and the prefix has no hash tag")
}

/// One key for each shard of a server with `N` threads:
/// `let [from, to, _, _] = keys_on_each_shard("account");`
pub fn keys_on_each_shard<const N: usize>(prefix: &str) -> [String; N] {
    std::array::from_fn(|shard| key_on_shard(prefix, shard, N))
}
