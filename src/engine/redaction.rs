//! Keeps passwords out of the slow log and MONITOR.

use super::Command;
use crate::config::is_sensitive;

const REDACTED: &[u8] = b"(redacted)";

/// The words of a request, with a placeholder for each that may be a secret.
pub fn redacted<'a>(command: &Command, words: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let is = |at: usize, name: &str| {
        let word = words.get(at);
        word.is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let follows = |at: usize, name, distance| at > distance && is(at - distance, name);
    let is_secret = |at: usize| match command.spec.name {
        "auth" => at >= 1,
        "acl|setuser" => at >= 2,
        "hello" => follows(at, "auth", 1) || follows(at, "auth", 2),
        "migrate" if at > 6 => {
            follows(at, "auth", 1) || follows(at, "auth2", 1) || follows(at, "auth2", 2)
        }
        "config|set" => at >= 3 && at % 2 == 1 && is_sensitive(words[at - 1]),
        name if name.starts_with("sentinel") => {
            follows(at, "auth-pass", 1) || follows(at, "sentinel-pass", 1)
        }
        _ => false,
    };
    let shown = |at| if is_secret(at) { REDACTED } else { words[at] };
    (0..words.len()).map(shown).collect()
}
