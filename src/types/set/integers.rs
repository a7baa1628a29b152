//! Sorted integers in one exact allocation, all as wide as the widest: 2, 4 or 8 bytes.

use crate::types::thin_bytes::Thin;

/// The note is how many times the narrowest width has been doubled.
#[derive(Clone, Default)]
pub struct Integers(Thin<2>);

fn doublings_for(value: i64) -> usize {
    usize::from(i16::try_from(value).is_err()) + usize::from(i32::try_from(value).is_err())
}

impl Integers {
    #[inline]
    fn width(&self) -> usize {
        2 << self.0.note()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() >> (1 + self.0.note())
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        match self.width() {
            2 => i16::from_le_bytes(self.0.as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(self.0.as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(self.0.as_chunks().0[index]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where `value` is, or else where it would go.
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let bytes = &self.0;
        match self.width() {
            2 => (bytes.as_chunks().0)
                .binary_search_by_key(&value, |bytes| i16::from_le_bytes(*bytes).into()),
            4 => (bytes.as_chunks().0)
                .binary_search_by_key(&value, |bytes| i32::from_le_bytes(*bytes).into()),
            _ => (bytes.as_chunks().0)
                .binary_search_by_key(&value, |bytes| i64::from_le_bytes(*bytes)),
        }
    }

    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else {
            return false;
        };
        let doublings = doublings_for(value);
        if doublings > self.0.note() {
            let widen = |old: i64| old.to_le_bytes().into_iter().take(2 << doublings);
            let wider: Vec<u8> = self.iter().flat_map(widen).collect();
            self.0 = Thin::joined(&[&wider], doublings);
        }
        let (before, after) = self.0.split_at(index * self.width());
        let new = &value.to_le_bytes()[..self.width()];
        self.0 = Thin::joined(&[before, new, after], self.0.note());
        true
    }

    pub fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else {
            return false;
        };
        let (before, rest) = self.0.split_at(index * self.width());
        self.0 = Thin::joined(&[before, &rest[self.width()..]], self.0.note());
        true
    }

    pub fn allocated_bytes(&self) -> usize {
        self.0.allocated_bytes()
    }
}
