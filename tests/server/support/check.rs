//! Tests as data: a command and its expected reply on one line.

use super::wait::holds_in_time;
use super::{Client, Command, Value, show};

impl Client {
    /// Runs a table of `COMMAND args => expected reply` lines, and fails at the first that differs.
    ///
    /// A reply is written as [`Value`] displays it, with the allowances of [`Value::matches`].
    /// A line with no `=>` is set-up, and must only not fail. A line with no command reads one
    /// more reply, such as a push. A line that starts with `#` is a comment.
    #[track_caller]
    pub fn check(&mut self, table: &str) {
        let lines = table.lines().map(str::trim).enumerate();
        for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
            let (command, expected) = match line.split_once("=>") {
                Some((command, expected)) => (command.trim(), Some(expected.trim())),
                None => (line, None),
            };
            if !command.is_empty() {
                self.send(command);
            }
            let got = match self.try_read() {
                Ok(got) => got,
                Err(error) => panic!("no reply at line {number} of the table, {line}: {error}"),
            };
            assert!(
                expected.map_or(!got.is_error(), |expected| got.matches(expected)),
                "at line {number} of the table: {command}\n expected: {}\n      got: {got}",
                expected.unwrap_or("no error"),
            );
        }
    }

    /// Reads the next reply, which must match.
    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        self.read().expect(expected);
    }

    /// Repeats a command until its reply matches.
    #[track_caller]
    pub fn wait_for(&mut self, command: impl Command, expected: &str) {
        let mut got = Value::Null;
        let matched = holds_in_time(|| {
            got = self.call(&command);
            got.matches(expected)
        });
        let command = show(command);
        assert!(matched, "{command} stayed at {got}, never {expected}");
    }

    /// Waits for a field of INFO to have a value: `wait_for_info("blocked_clients", 1)`.
    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, expected: impl ToString) {
        let (expected, mut got) = (expected.to_string(), None);
        let matched = holds_in_time(|| {
            got = self.try_info(field);
            got.as_ref() == Some(&expected)
        });
        assert!(matched, "{field} stayed at {got:?}, never {expected}");
    }
}

impl Value {
    /// Whether this reply displays as `expected`, which may also use:
    ///
    /// | form | matches |
    /// | --- | --- |
    /// | `-WRONGTYPE ...`, `[1, ..., 9]` | any text in place of each `...` |
    /// | `90..=100` | an integer in that range |
    /// | `sorted ["a", "b"]` | the reply after [`Value::sorted`] |
    pub fn matches(&self, expected: &str) -> bool {
        if let Some(expected) = expected.strip_prefix("sorted ") {
            return self.clone().sorted().matches(expected);
        }
        if let (Value::Int(number), Some((low, high))) = (self, expected.split_once("..="))
            && let (Ok(low), Ok(high)) = (low.parse(), high.parse())
        {
            return (low..=high).contains(number);
        }
        matches_with_gaps(&self.to_string(), expected)
    }

    /// Fails unless the reply [matches](Value::matches).
    #[track_caller]
    pub fn expect(&self, expected: &str) {
        assert!(
            self.matches(expected),
            "wrong reply\n expected: {expected}\n      got: {self}"
        );
    }
}

fn matches_with_gaps(text: &str, pattern: &str) -> bool {
    let [first, middle @ .., last] = &pattern.split("...").collect::<Vec<_>>()[..] else {
        return text == pattern;
    };
    let between = text
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last));
    let after_each = |rest| {
        middle
            .iter()
            .try_fold(rest, |rest: &str, part| Some(rest.split_once(part)?.1))
    };
    between.and_then(after_each).is_some()
}
