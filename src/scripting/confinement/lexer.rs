//! Splits Lua 5.1 source that is known to compile into tokens, at the places where Lua does.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Name(&'a [u8]),
    /// A keyword or an operator.
    Mark(&'a [u8]),
    /// A quoted string without escapes.
    Text(&'a [u8]),
    /// Any other string.
    OpaqueText,
    Number,
    End,
}

const KEYWORDS: &str = "and break do else elseif end false for function if in local nil not or \
                        repeat return then true until while";

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn span(text: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| belongs(byte)).count()
}

/// Takes the next token off `rest`. `None` means that the source was not valid after all.
pub fn next_token<'a>(rest: &mut &'a [u8]) -> Option<Token<'a>> {
    skip_blanks(rest);
    let text = *rest;
    let (token, len) = match text {
        [] => (Token::End, 0),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Token::Number, number_len(text)),
        [first, ..] if is_word(*first) => {
            let word = &text[..span(text, is_word)];
            let is_keyword = KEYWORDS.split(' ').any(|known| known.as_bytes() == word);
            let kind = if is_keyword { Token::Mark } else { Token::Name };
            (kind(word), word.len())
        }
        [quote @ (b'"' | b'\''), body @ ..] => {
            let mut len = 0;
            while body.get(len)? != quote {
                len += if body[len] == b'\\' { 2 } else { 1 };
            }
            match &body[..len] {
                escaped if escaped.contains(&b'\\') => (Token::OpaqueText, len + 2),
                plain => (Token::Text(plain), len + 2),
            }
        }
        [b'[', b'[' | b'=', ..] => (Token::OpaqueText, long_bracket_len(text)?),
        [b'.', b'.', b'.', ..] => (Token::Mark(&text[..3]), 3),
        [b'.', b'.', ..] | [b'=' | b'~' | b'<' | b'>', b'=', ..] => (Token::Mark(&text[..2]), 2),
        _ => (Token::Mark(&text[..1]), 1),
    };
    *rest = &text[len..];
    Some(token)
}

fn skip_blanks(rest: &mut &[u8]) {
    loop {
        *rest = &rest[span(rest, |byte| matches!(byte, b' ' | b'\t'..=b'\r'))..];
        let Some(comment) = rest.strip_prefix(b"--") else {
            return;
        };
        let line_len = || span(comment, |byte| !matches!(byte, b'\n' | b'\r'));
        *rest = &comment[long_bracket_len(comment).unwrap_or_else(line_len)..];
    }
}

fn number_len(text: &[u8]) -> usize {
    let mut len = span(text, |byte| byte.is_ascii_digit() || byte == b'.');
    if let [b'e' | b'E', b'+' | b'-', ..] = text[len..] {
        len += 2;
    }
    len + span(&text[len..], is_word)
}

/// The length of `[==[ ... ]==]`, if `text` starts with one.
fn long_bracket_len(text: &[u8]) -> Option<usize> {
    let level = span(text.strip_prefix(b"[")?, |byte| byte == b'=');
    let body = text[1 + level..].strip_prefix(b"[")?;
    let closer = [b"]", &text[1..=level], b"]"].concat();
    Some(memchr::memmem::find(body, &closer)? + 2 * closer.len())
}
