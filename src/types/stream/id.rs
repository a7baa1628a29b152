//! The ID of a stream entry, and its text.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    pub const fn new(ms: u64, seq: u64) -> Self {
        Self { ms, seq }
    }

    pub fn successor(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn predecessor(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    #[inline]
    pub fn text(self) -> IdText {
        let mut digits = itoa::Buffer::new();
        let mut bytes = [b'-'; IdText::CAPACITY];
        let ms = digits.format(self.ms).as_bytes();
        bytes[..ms.len()].copy_from_slice(ms);
        let seq_at = ms.len() + 1;
        let seq = digits.format(self.seq).as_bytes();
        let len = seq_at + seq.len();
        bytes[seq_at..len].copy_from_slice(seq);
        IdText { bytes, len }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        Self::from(id.ms) << 64 | Self::from(id.seq)
    }
}

impl From<u128> for StreamId {
    fn from(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}

/// An ID as `ms-seq`.
pub struct IdText {
    bytes: [u8; Self::CAPACITY],
    len: usize,
}

impl IdText {
    /// Two numbers of 20 digits and a dash.
    const CAPACITY: usize = 41;
}

impl AsRef<[u8]> for IdText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
