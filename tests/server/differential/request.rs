//! Questions about a generated command, which may be damaged in any way.

use crate::support::Words;

pub trait Request {
    /// The word at `index` in upper case, or nothing.
    fn word(&self, index: usize) -> String;

    fn name(&self) -> String {
        self.word(0)
    }

    fn is(&self, names: &str) -> bool {
        let name = self.name();
        names.split(' ').any(|it| it == name)
    }

    /// Where an option last appears.
    fn find(&self, option: &str) -> Option<usize>;

    fn has(&self, option: &str) -> bool {
        self.find(option).is_some()
    }
}

impl Request for Words {
    fn word(&self, index: usize) -> String {
        let word = self.get(index).map_or(&[][..], Vec::as_slice);
        String::from_utf8_lossy(word).to_ascii_uppercase()
    }

    fn find(&self, option: &str) -> Option<usize> {
        self.iter()
            .rposition(|word| word.eq_ignore_ascii_case(option.as_bytes()))
    }
}
