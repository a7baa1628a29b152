//! Writes replies in RESP2 or RESP3. Handlers name the RESP3 shape; RESP2 gets its nearest form.

use super::{DoubleText, Error};
use bytes::Bytes;
use std::collections::VecDeque;
use std::ops::Range;

/// The most that one command may build from a count of its own choosing, such as SRANDMEMBER's.
const MAX_GENERATED_REPLY_BYTES: usize = 512 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    /// Large values that are not copied in, each with the offset in `bytes` where it belongs.
    attachments: Vec<(usize, Bytes)>,
    attached_bytes: usize,
    /// Whoever reads this reply knows to look for attachments.
    pub may_attach: bool,
    pub protocol: Protocol,
}

/// A position in a reply, where a header can go once its count is known.
#[derive(Clone, Copy, Debug)]
pub struct Mark(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// The encoded length, attachments included.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.attached_bytes
    }

    /// The encoded bytes, without attachments.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The encoded bytes, for whoever sends them.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    pub fn error(&mut self, error: &Error) {
        self.line(b'-', error.text());
    }

    /// A line break in the text would let a client's argument forge a reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        let one_line = |&byte| match byte {
            b'\r' | b'\n' => b' ',
            other => other,
        };
        self.bytes.extend(text.iter().map(one_line));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.count(count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    /// An integer reply that is a length or a number of things.
    #[inline]
    pub fn count(&mut self, count: usize) {
        push_header(&mut self.bytes, b':', count);
    }

    /// 1 or 0 in both protocols, as most commands answer yes or no.
    #[inline]
    pub fn flag(&mut self, yes: bool) {
        self.raw(if yes { b":1\r\n" } else { b":0\r\n" });
    }

    pub fn boolean(&mut self, yes: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(yes),
            Protocol::Resp3 => self.raw(if yes { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        push_bulk(&mut self.bytes, value.as_ref());
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// An array of bulk strings.
    pub fn bulks<I>(&mut self, values: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(DoubleText::new(value).as_bytes());
    }

    /// A double that the caller has printed.
    pub fn double_text(&mut self, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(b',', text),
        }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.line(b'(', digits),
        }
    }

    /// Text for people, such as INFO's.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        push_header(&mut self.bytes, b'=', text.len() + 4);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"$-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"*-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        push_header(&mut self.bytes, b'*', len);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => push_header(&mut self.bytes, b'%', pairs),
        }
    }

    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        push_header(&mut self.bytes, kind, len);
    }

    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        push_header(&mut self.bytes, kind, len);
    }

    /// The reply to a HELP subcommand: one simple string a line.
    pub fn help(&mut self, command: &str, lines: &[impl AsRef<str>]) {
        self.array(lines.len() + 3);
        self.simple(format!(
            "{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"
        ));
        lines.iter().for_each(|line| self.simple(line.as_ref()));
        self.simple("HELP");
        self.simple("    Print this help.");
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    #[inline]
    pub fn since(&self, mark: Mark) -> &[u8] {
        &self.bytes[mark.0..]
    }

    /// Takes back everything written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
        while let Some((_, value)) = self.attachments.pop_if(|(offset, _)| *offset > mark.0) {
            self.attached_bytes -= value.len();
        }
    }

    /// Puts a header, such as `|out| out.array(n)`, before what was written since `mark`.
    pub fn insert_header(&mut self, mark: Mark, header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        header(self);
        let header_len = self.bytes.len() - end;
        self.bytes[mark.0..].rotate_right(header_len);
        let later = self
            .attachments
            .iter_mut()
            .rev()
            .take_while(|(offset, _)| *offset > mark.0);
        later.for_each(|(offset, _)| *offset += header_len);
    }

    /// Stops a reply whose size the data does not bound.
    pub fn check_size_since(&self, mark: Mark) -> Result<(), Error> {
        Self::check_size(self.since(mark).len())
    }

    /// The same for a size that is known ahead.
    pub fn check_size(bytes: usize) -> Result<(), Error> {
        if bytes > MAX_GENERATED_REPLY_BYTES {
            return Err(Error::fixed("ERR reply would exceed 512 MB"));
        }
        Ok(())
    }
}

/// An attachment always lies between the header and the line end of its bulk string, and so never
/// at the edge of a reply.
impl Reply {
    /// A bulk string that is not copied, where the reader of this reply allows.
    pub fn bulk_attached(&mut self, value: &Bytes) {
        push_header(&mut self.bytes, b'$', value.len());
        self.attach(value);
        self.raw(b"\r\n");
    }

    fn attach(&mut self, value: &Bytes) {
        if self.may_attach {
            self.attached_bytes += value.len();
            self.attachments.push((self.bytes.len(), value.clone()));
        } else {
            self.bytes.reserve(value.len() + 2);
            self.raw(value);
        }
    }

    #[inline]
    pub fn has_attachments(&self) -> bool {
        !self.attachments.is_empty()
    }

    /// Appends whole replies from a range of another's bytes, with their attachments.
    #[inline]
    pub fn copy_from(&mut self, other: &Self, Range { mut start, end }: Range<usize>) {
        if other.has_attachments() {
            let first = other
                .attachments
                .partition_point(|(offset, _)| *offset <= start);
            for (offset, value) in other.attachments[first..]
                .iter()
                .take_while(|(offset, _)| *offset < end)
            {
                self.raw(&other.bytes[start..*offset]);
                self.attach(value);
                start = *offset;
            }
        }
        self.raw(&other.bytes[start..end]);
    }

    /// Takes away the whole replies from this offset in its bytes on.
    pub fn split_off(&mut self, at: usize) -> Self {
        let mut rest = Self {
            may_attach: self.may_attach,
            ..Self::new(self.protocol)
        };
        rest.copy_from(self, at..self.bytes.len());
        self.rewind(Mark(at));
        rest
    }

    /// Empties the reply into the pieces that it is made of.
    pub fn take_pieces(&mut self) -> VecDeque<Bytes> {
        let (own, mut start) = (Bytes::from(std::mem::take(&mut self.bytes)), 0);
        let mut pieces = VecDeque::with_capacity(2 * self.attachments.len() + 1);
        for (offset, value) in std::mem::take(&mut self.attachments) {
            pieces.extend([own.slice(start..offset), value]);
            start = offset;
        }
        pieces.push_back(own.slice(start..));
        self.attached_bytes = 0;
        pieces
    }

    #[inline]
    pub fn clear(&mut self) {
        self.rewind(Mark(0));
    }
}

/// Appends a command as a client would send it.
pub fn encode_command(to: &mut Vec<u8>, words: &[impl AsRef<[u8]>]) {
    push_header(to, b'*', words.len());
    words.iter().for_each(|word| push_bulk(to, word.as_ref()));
}

#[inline]
fn push_bulk(to: &mut Vec<u8>, value: &[u8]) {
    // One reservation, so that a large value does not double the buffer for its last two bytes.
    to.reserve(value.len() + 16);
    push_header(to, b'$', value.len());
    to.extend_from_slice(value);
    to.extend_from_slice(b"\r\n");
}

#[inline]
fn push_header(to: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        0..10 => to.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => {
            to.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']);
        }
        _ => push_long_header(to, kind, number),
    }
}

fn push_long_header(to: &mut Vec<u8>, kind: u8, number: usize) {
    to.push(kind);
    to.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    to.extend_from_slice(b"\r\n");
}
