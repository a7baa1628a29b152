//! Glob patterns: `*`, `?`, `[a-c]`, `[^x]` and `\` escapes.
//!
//! Only the latest star is ever retried, so a match takes at most pattern × text steps.

pub fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

pub fn glob_matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    // As in Redis, even a star does not match the empty text; KEYS and SCAN special-case `*`.
    if text.is_empty() {
        return pattern.is_empty();
    }
    let mut retry = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after_star @ ..] = pattern {
            if after_star.is_empty() {
                return true;
            }
            pattern = after_star;
            retry = Some((after_star, rest));
        } else if let Some(remaining) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (remaining, rest);
        } else if let Some((after_star, from)) = retry {
            (pattern, text) = (after_star, from);
            retry = from.get(1..).map(|next| (after_star, next));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The pattern after its first element, if that element matches `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(in_class(class, byte, fold))
            .filter(|(found, _)| !found)
            .map(|(_, rest)| rest),
        [b'[', class @ ..] => Some(in_class(class, byte, fold))
            .filter(|(found, _)| *found)
            .map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            (fold(*literal) == byte).then_some(rest)
        }
    }
}

/// Whether `byte` is in the class, and the pattern after it. An unclosed class runs to the end.
fn in_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b'\\', literal, rest @ ..] => (*literal, *literal, rest),
            [b']', rest @ ..] => return (found, rest),
            [a, b'-', b, rest @ ..] => (*a.min(b), *a.max(b), rest),
            [literal, rest @ ..] => (*literal, *literal, rest),
        };
        found |= (fold(low)..=fold(high)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*o", "hello", true),
            ("*l*l*", "hello", true),
            ("*ll", "hello", false),
            ("hello**", "hello", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[z-a]llo", "hello", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("[ab", "b", true),
            ("[]", "]", false),
        ] {
            let found = glob_matches(pattern.as_bytes(), text.as_bytes());
            assert_eq!(found, expected, "{pattern} on {text}");
        }
        assert!(glob_matches_ignoring_case(b"MAX[A-Z]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_finish() {
        let pattern = "a*".repeat(5000) + "b";
        assert!(!glob_matches(pattern.as_bytes(), &[b'a'; 50_000]));
    }
}
