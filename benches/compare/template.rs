//! Requests and expected replies, encoded once, with holes that are filled in place.
//!
//! A request is written as words, with `;` between commands and single quotes around a word
//! that has spaces. A reply is written as one word a RESP line: `*2 +OK :1 $text`, where
//! `$text` stands for a whole bulk string. Inside a word:
//!
//! | mark | becomes |
//! | --- | --- |
//! | `<0>`, `<1>`, ... | that one of the operation's numbers, in 12 digits |
//! | `<0:5>` | its last 5 digits |
//! | `<c>` | the connection's number, in 12 digits |
//! | `<x20>` | 20 filler bytes |
//! | `<?>` | in a reply, any run of digits |

const DIGITS: usize = 12;
/// Stands for `<?>` among the expected bytes; no template has it otherwise.
const ANY_DIGITS: u8 = 0;

pub type Digits = [u8; DIGITS];

pub fn digits(number: u64) -> Digits {
    static FOUR_DIGITS: [[u8; 4]; 10_000] = {
        let mut table = [[b'0'; 4]; 10_000];
        let mut n = 0;
        while n < table.len() {
            let [_, a, b, c] = table[n / 10];
            table[n] = [a, b, c, b'0' + (n % 10) as u8];
            n += 1;
        }
        table
    };
    let groups = [number / 100_000_000, number / 10_000, number];
    let groups = groups.map(|group| FOUR_DIGITS[(group % 10_000) as usize]);
    groups
        .as_flattened()
        .try_into()
        .expect("three groups of four")
}

struct Hole {
    offset: usize,
    width: usize,
    number: usize,
}

#[derive(Default)]
pub struct Template {
    pub bytes: Vec<u8>,
    holes: Vec<Hole>,
}

impl Template {
    pub fn request(text: &str, connection: usize) -> Self {
        let mut template = Self::default();
        for command in words(text).split(|&word| word == ";") {
            template.push_line(format!("*{}", command.len()));
            for word in command {
                template.push_bulk(Self::word(word, connection));
            }
        }
        template
    }

    pub fn reply(text: &str, connection: usize) -> Self {
        let mut template = Self::default();
        for word in words(text) {
            match word.strip_prefix('$') {
                Some(body) => template.push_bulk(Self::word(body, connection)),
                None => template.push_word(Self::word(word, connection)),
            }
        }
        template
    }

    fn word(mut text: &str, connection: usize) -> Self {
        let mut word = Self::default();
        let number = |text: &str| text.parse::<usize>().expect("a mark of a known form");
        while let Some((before, rest)) = text.split_once('<') {
            let (mark, after) = rest.split_once('>').expect("a mark ends with >");
            word.bytes.extend(before.bytes());
            let offset = word.bytes.len();
            if mark == "?" {
                word.bytes.push(ANY_DIGITS);
            } else if mark == "c" {
                word.bytes.extend(digits(connection as u64));
            } else if let Some(length) = mark.strip_prefix('x') {
                word.bytes.extend(b"x".repeat(number(length)));
            } else {
                let (index, width) = match mark.split_once(':') {
                    Some((index, width)) => (index, number(width)),
                    None => (mark, DIGITS),
                };
                word.bytes.resize(offset + width, b'0');
                word.holes.push(Hole {
                    offset,
                    width,
                    number: number(index),
                });
            }
            text = after;
        }
        word.bytes.extend(text.bytes());
        word
    }

    fn push_line(&mut self, line: impl AsRef<[u8]>) {
        self.bytes.extend_from_slice(line.as_ref());
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn push_word(&mut self, word: Self) {
        let start = self.bytes.len();
        self.holes.extend(word.holes.into_iter().map(|hole| Hole {
            offset: start + hole.offset,
            ..hole
        }));
        self.push_line(word.bytes);
    }

    fn push_bulk(&mut self, body: Self) {
        match body.is_exact() {
            true => self.push_line(format!("${}", body.bytes.len())),
            false => self.push_line([b'$', ANY_DIGITS]),
        }
        self.push_word(body);
    }

    fn is_exact(&self) -> bool {
        !self.bytes.contains(&ANY_DIGITS)
    }

    /// How many numbers an operation needs.
    pub fn numbers(&self) -> usize {
        let counts = self.holes.iter().map(|hole| hole.number + 1);
        counts.max().unwrap_or(0)
    }

    /// Writes `numbers` into the holes of the `index`th copy of this template in `copies`.
    pub fn fill(&self, copies: &mut [u8], index: usize, numbers: &[Digits]) {
        let copy = &mut copies[index * self.bytes.len()..];
        for hole in &self.holes {
            let (place, digits) = (&mut copy[hole.offset..], &numbers[hole.number]);
            match hole.width {
                // A copy of constant length needs no call.
                DIGITS => place[..DIGITS].copy_from_slice(digits),
                width => place[..width].copy_from_slice(&digits[DIGITS - width..]),
            }
        }
    }
}

fn words(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in text.split('\'').enumerate() {
        match index % 2 {
            0 => words.extend(part.split_whitespace()),
            _ => words.push(part),
        }
    }
    words
}

/// Compares bytes with what is expected of them, in whatever pieces they arrive.
#[derive(Default)]
pub struct Matcher {
    /// How much of the expected bytes has been matched.
    pub position: usize,
    inside_digits: bool,
}

impl Matcher {
    pub fn accept(&mut self, expected: &[u8], received: &[u8]) -> Result<(), String> {
        let rest = &expected[self.position..];
        if rest.starts_with(received) && !received.contains(&ANY_DIGITS) {
            self.position += received.len();
            return Ok(());
        }
        for (index, &byte) in received.iter().enumerate() {
            if expected.get(self.position) == Some(&ANY_DIGITS) {
                if byte.is_ascii_digit() {
                    self.inside_digits = true;
                    continue;
                }
                self.position += usize::from(std::mem::take(&mut self.inside_digits));
            }
            if byte == ANY_DIGITS || expected.get(self.position) != Some(&byte) {
                let (wanted, got) = (line_at(expected, self.position), line_at(received, index));
                return Err(format!("expected `{wanted}`, received `{got}`"));
            }
            self.position += 1;
        }
        Ok(())
    }
}

/// The start of the line that holds `position`, fit for a message.
fn line_at(bytes: &[u8], position: usize) -> String {
    const SHOWN_BYTES: usize = 100;
    let start = memchr::memrchr(b'\n', &bytes[..position]).map_or(0, |end| end + 1);
    let line = bytes[start..].iter().take_while(|&&byte| byte != b'\r');
    let shown = line.take(SHOWN_BYTES).map(|&byte| match byte {
        ANY_DIGITS => '#',
        b' '..=b'~' => byte.into(),
        _ => '.',
    });
    shown.collect()
}
