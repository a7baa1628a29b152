//! The ways a test writes a command: as a line of text, or as [`args!`](crate::args).

pub type Words = Vec<Vec<u8>>;

/// A command from values of mixed types, each one word whatever it holds:
/// `args!["SET", key, b"\xff", "EX", 100]`.
#[macro_export]
macro_rules! args {
    ($($word:expr),* $(,)?) => { vec![$($crate::support::Arg::to_word(&$word)),*] };
}

/// One word of a command.
pub trait Arg {
    fn to_word(&self) -> Vec<u8>;
}

macro_rules! words_by_display {
    ($($type:ty),*) => {$(
        impl Arg for $type {
            fn to_word(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )*};
}
words_by_display!(str, String, i32, i64, u16, u32, u64, u128, usize, f64);

impl Arg for [u8] {
    fn to_word(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Arg for Vec<u8> {
    fn to_word(&self) -> Vec<u8> {
        self.clone()
    }
}

impl<const N: usize> Arg for [u8; N] {
    fn to_word(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<T: Arg + ?Sized> Arg for &T {
    fn to_word(&self) -> Vec<u8> {
        T::to_word(self)
    }
}

/// Text splits at spaces. A word may be `"quoted"`, with the escapes `\n`, `\r`, `\t`, `\xff`,
/// `\"` and `\\`, or `'quoted'` with none, which suits a script.
pub trait Command {
    fn words(&self) -> Words;
}

impl Command for str {
    fn words(&self) -> Words {
        let mut bytes = self.bytes().peekable();
        let mut words = Words::new();
        while let Some(first) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
            words.push(match first {
                b'"' | b'\'' => quoted(first, &mut bytes)
                    .unwrap_or_else(|| panic!("bad quoting in the test's command: {self}")),
                _ => std::iter::successors(Some(first), |_| {
                    bytes.next_if(|byte| !byte.is_ascii_whitespace())
                })
                .collect(),
            });
        }
        words
    }
}

fn quoted(quote: u8, bytes: &mut impl Iterator<Item = u8>) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    loop {
        word.push(match bytes.next()? {
            byte if byte == quote => return Some(word),
            b'\\' if quote == b'"' => match bytes.next()? {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                b'x' => hex::decode([bytes.next()?, bytes.next()?]).ok()?[0],
                other => other,
            },
            byte => byte,
        });
    }
}

impl Command for String {
    fn words(&self) -> Words {
        self.as_str().words()
    }
}

impl<T: Arg> Command for Vec<T> {
    fn words(&self) -> Words {
        self.iter().map(Arg::to_word).collect()
    }
}

impl<T: Arg, const N: usize> Command for [T; N] {
    fn words(&self) -> Words {
        self.iter().map(Arg::to_word).collect()
    }
}

impl<T: Command + ?Sized> Command for &T {
    fn words(&self) -> Words {
        T::words(self)
    }
}

/// A command as it goes over the wire.
pub fn encode(command: impl Command) -> Vec<u8> {
    let words = command.words();
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend_from_slice(format!("${}\r\n", word.len()).as_bytes());
        bytes.extend_from_slice(&word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// A command as a line that a test, or redis-cli, reads back.
pub fn show(command: impl Command) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    let words = command.words().into_iter().map(|word| {
        if !word.is_empty() && word.iter().all(is_plain) {
            word.escape_ascii().to_string()
        } else {
            quote(&word)
        }
    });
    words.collect::<Vec<_>>().join(" ")
}

pub(super) fn quote(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii()).replace("\\'", "'")
}
