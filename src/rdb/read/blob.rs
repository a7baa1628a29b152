//! The packed encodings that lie inside one string: listpack, ziplist, zipmap and intset.

use crate::protocol::parse_integer;
use crate::rdb::codes::listpack::{self, END, UNCOUNTED};
use crate::rdb::error::{Problem, Result, ensure};
use crate::types::set::SetMember;

/// In a ziplist or a zipmap, this byte says that a length of four bytes follows.
const LONG_LENGTH: u8 = 254;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

#[derive(Clone, Copy)]
pub enum Element<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn text(self) -> SetMember<'a> {
        match self {
            Self::Integer(value) => value.into(),
            Self::Bytes(bytes) => SetMember::Stored(bytes),
        }
    }
}

pub struct Blob<'a> {
    packing: Packing,
    /// What is left of the elements.
    rest: &'a [u8],
    /// How many elements the header promises, if it says.
    promised: Option<usize>,
    seen: usize,
    /// The size of each element of an intset, or of the last one read from a ziplist.
    width: usize,
}

impl<'a> Blob<'a> {
    pub fn open(packing: Packing, bytes: &'a [u8]) -> Result<Self> {
        let mut blob = Self {
            packing,
            rest: bytes,
            promised: None,
            seen: 0,
            width: 0,
        };
        blob.read_header().ok_or(blob.damage())?;
        Ok(blob)
    }

    fn damage(&self) -> Problem {
        Problem::Damaged(match self.packing {
            Packing::Listpack => "a listpack is damaged",
            Packing::Ziplist => "a ziplist is damaged",
            Packing::Zipmap => "a zipmap is damaged",
            Packing::Intset => "an intset is damaged",
        })
    }

    fn read_header(&mut self) -> Option<()> {
        let size = self.rest.len();
        match self.packing {
            Packing::Intset => {
                self.width = self.unsigned(4).filter(|width| [2, 4, 8].contains(width))?;
                self.promised = Some(self.unsigned(4)?);
                return Some(());
            }
            Packing::Zipmap => {
                let pairs = self.unsigned(1)?;
                self.promised = (pairs < LONG_LENGTH.into()).then_some(2 * pairs);
            }
            Packing::Listpack | Packing::Ziplist => {
                self.unsigned(4).filter(|&stated| stated == size)?;
                if self.packing == Packing::Ziplist {
                    self.unsigned(4).filter(|&last_offset| last_offset < size)?;
                }
                self.promised = Some(self.unsigned(2)?).filter(|&count| count != UNCOUNTED.into());
            }
        }
        self.rest = self.rest.strip_suffix(&[END])?;
        Some(())
    }

    /// The header's count, which is checked only at the end, or else 0.
    pub fn promised(&self) -> usize {
        self.promised.unwrap_or(0)
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<Element<'a>>> {
        if self.rest.is_empty() {
            let is_whole = self.promised.is_none_or(|count| count == self.seen);
            return is_whole.then_some(None).ok_or(self.damage());
        }
        let element = match self.packing {
            Packing::Listpack => self.listpack_element(),
            Packing::Ziplist => self.ziplist_element(),
            Packing::Zipmap => self.zipmap_element(),
            Packing::Intset => self.signed(self.width),
        };
        self.seen += 1;
        element.map(Some).ok_or_else(|| self.damage())
    }

    /// The next element, which must be there.
    #[inline]
    pub fn element(&mut self) -> Result<Element<'a>> {
        self.next()?
            .ok_or(Problem::Damaged("a packed value lacks an element"))
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64> {
        match self.element()? {
            Element::Integer(value) => Ok(value),
            Element::Bytes(text) => parse_integer(text).ok_or(Problem::Damaged(
                "a packed value has text in place of a number",
            )),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        ensure(
            self.next()?.is_none(),
            "a packed value has elements to spare",
        )
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    #[inline]
    fn bytes(&mut self, len: usize) -> Option<Element<'a>> {
        self.rest.split_off(..len).map(Element::Bytes)
    }

    /// A little-endian number of up to eight bytes.
    #[inline]
    fn unsigned(&mut self, width: usize) -> Option<usize> {
        let bytes = self.rest.split_off(..width)?.iter().rev();
        Some(bytes.fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    #[inline]
    fn signed(&mut self, width: usize) -> Option<Element<'a>> {
        Some(sign_extended(self.unsigned(width)?, 8 * width))
    }

    fn old_length(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            LONG_LENGTH => self.unsigned(4),
            short => Some(short.into()),
        }
    }

    #[inline]
    fn listpack_element(&mut self) -> Option<Element<'a>> {
        let before = self.rest.len();
        let element = match usize::from(self.byte()?) {
            small @ ..0x80 => Element::Integer(small as i64),
            tag @ 0x80..0xc0 => self.bytes(tag - 0x80)?,
            tag @ 0xc0..0xe0 => sign_extended((tag - 0xc0) << 8 | self.unsigned(1)?, 13),
            tag @ 0xe0..0xf0 => self
                .unsigned(1)
                .and_then(|low| self.bytes((tag - 0xe0) << 8 | low))?,
            0xf0 => self.unsigned(4).and_then(|len| self.bytes(len))?,
            tag @ 0xf1..=0xf3 => self.signed(tag - 0xf1 + 2)?,
            0xf4 => self.signed(8)?,
            _ => return None,
        };
        let len = before - self.rest.len();
        // Valkey leaves out the zero that Redis sometimes starts with.
        let size = match self.rest.first()? {
            0 => listpack::back_length_bytes(len),
            _ => len.ilog2() as usize / 7 + 1,
        };
        let back = self.rest.split_off(..size)?.iter();
        let stated = back.fold(0, |stated, &byte| stated << 7 | usize::from(byte % 128));
        (stated == len).then_some(element)
    }

    fn ziplist_element(&mut self) -> Option<Element<'a>> {
        let before = self.rest.len();
        self.old_length()
            .filter(|&previous| previous == self.width)?;
        let element = match usize::from(self.byte()?) {
            len @ ..0x40 => self.bytes(len),
            tag @ 0x40..0x80 => self
                .unsigned(1)
                .and_then(|low| self.bytes((tag - 0x40) << 8 | low)),
            0x80..0xc0 => self
                .unsigned(4)
                .and_then(|len| self.bytes((len as u32).swap_bytes() as usize)),
            0xfe => self.signed(1),
            0xc0 => self.signed(2),
            0xf0 => self.signed(3),
            0xd0 => self.signed(4),
            0xe0 => self.signed(8),
            tag @ 0xf1..=0xfd => Some(Element::Integer(tag as i64 - 0xf1)),
            _ => None,
        };
        self.width = before - self.rest.len();
        element
    }

    fn zipmap_element(&mut self) -> Option<Element<'a>> {
        let len = self.old_length()?;
        let is_name = self.seen.is_multiple_of(2);
        let padding = if is_name { 0 } else { self.unsigned(1)? };
        let element = self.bytes(len)?;
        self.bytes(padding).and(Some(element))
    }
}

#[inline]
fn sign_extended(number: usize, bits: usize) -> Element<'static> {
    Element::Integer((number as i64) << (64 - bits) >> (64 - bits))
}
