//! Builds a `Config` from directives, in the order in which files and the command line give them.

use super::error::{ConfigError, Directive, os_reason};
use super::syntax::{Refusal, TextValue, WRONG_COUNT};
use super::table::{self, Flags, Setting, Word};
use super::{Config, content_lines, read_text_file};
use crate::protocol::{glob_matches, quote, split_words};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Deeper than any real layout. It stops a file that includes itself.
const MAX_INCLUDE_DEPTH: usize = 16;
/// How much of a faulty line an error repeats.
const MAX_ECHOED_CHARACTERS: usize = 200;
const SENTINEL_PORT: u16 = 26379;
const OTHER_DIRECTIVES: [&str; 4] = ["include", "user", "rename-command", "sentinel"];

pub struct Loader {
    config: Config,
    include_depth: usize,
    is_in_main_file: bool,
    /// The first `save` line replaces the default, and later ones add to it.
    save_was_named: bool,
}

impl Loader {
    pub fn new(sentinel_mode: bool) -> Self {
        let mut config = Config {
            sentinel_mode,
            ..Config::default()
        };
        if sentinel_mode {
            config.port = SENTINEL_PORT;
            config.protected_mode = false;
        }
        Self {
            config,
            include_depth: 0,
            is_in_main_file: false,
            save_was_named: false,
        }
    }

    /// Whether a line that is not a setting may start with this word.
    pub fn knows_directive(name: &[u8]) -> bool {
        OTHER_DIRECTIVES
            .iter()
            .any(|known| known.as_bytes() == name)
    }

    /// Loads a file, or every file that a pattern matches. A relative path starts from `dir`.
    pub fn load_files(&mut self, pattern: &Path) -> Result<(), ConfigError> {
        for path in expand(&self.config.dir, pattern) {
            let name = path.display().to_string();
            let text = read_text_file(&path).map_err(|error| {
                let reason = os_reason(&error);
                ConfigError::new(format!("can't open config file '{name}': {reason}"))
            })?;
            let outer = std::mem::replace(&mut self.is_in_main_file, self.include_depth == 0);
            self.load_text(&text, &name)?;
            self.is_in_main_file = outer;
        }
        Ok(())
    }

    pub fn load_text(&mut self, text: &[u8], source: &str) -> Result<(), ConfigError> {
        content_lines(text)
            .try_for_each(|(number, line)| self.load_line(line, format!("{source}:{number}")))
    }

    pub fn load_line(&mut self, line: &[u8], place: String) -> Result<(), ConfigError> {
        let Some(mut arguments) = split_words(line) else {
            return Err(ConfigError::new(format!(
                "{place}: Unbalanced quotes in configuration line; close each quote, and put a space after it"
            )));
        };
        if arguments.is_empty() {
            return Ok(());
        }
        let name = arguments.remove(0).to_ascii_lowercase();
        let directive = Directive {
            arguments,
            place,
            is_in_main_file: self.is_in_main_file,
        };
        let Some(setting) = table::find(&name) else {
            return self.load_other(&name, directive);
        };
        self.assign(setting, &directive.arguments)
            .map_err(|reason| {
                let is_secret = setting.flags.contains(Flags::SENSITIVE);
                let shown = echo(if is_secret { &name } else { line });
                let has_comment = directive
                    .arguments
                    .iter()
                    .skip(1)
                    .any(|word| word.starts_with(b"#"));
                let remedy = if has_comment {
                    "; a comment needs a line of its own"
                } else {
                    ""
                };
                directive.error(format_args!("'{shown}': {reason}{remedy}"))
            })
    }

    fn assign(&mut self, setting: &Setting, words: &[Word]) -> Result<(), Refusal> {
        if setting.name != "save" {
            return setting.assign(&mut self.config, words);
        }
        let earlier = std::mem::take(&mut self.config.save);
        setting.assign(&mut self.config, words)?;
        if self.save_was_named && !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier);
        }
        self.save_was_named = true;
        Ok(())
    }

    fn load_other(&mut self, name: &[u8], directive: Directive) -> Result<(), ConfigError> {
        let config = &mut self.config;
        match (name, &directive.arguments[..]) {
            (b"include", [pattern]) => return self.include(pattern, &directive),
            (b"user", [_, ..]) => config.users.push(directive),
            (b"rename-command", [_, _]) => config.renamed_commands.push(directive),
            (b"sentinel", []) => {}
            (b"sentinel", _) if config.sentinel_mode => config.sentinel_directives.push(directive),
            (b"sentinel", _) => {
                return Err(directive.error(
                    "sentinel directive while not in sentinel mode; start with --sentinel",
                ));
            }
            (b"loadmodule", [module, ..]) => {
                return Err(directive.error(format_args!(
                    "can't load {}: Slotwise does not run Redis modules; remove this loadmodule line",
                    quote(module)
                )));
            }
            (b"include" | b"user" | b"rename-command" | b"loadmodule", _) => {
                return Err(directive.error(format_args!("'{}': {WRONG_COUNT}", echo(name))));
            }
            _ => {
                // Only the name is repeated: it may be a misspelt `requirepass`.
                let name = echo(name);
                return Err(directive.error(format_args!(
                    "'{name}': Bad directive or wrong number of arguments; the nearest setting is '{}'",
                    nearest_name(&name)
                )));
            }
        }
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], directive: &Directive) -> Result<(), ConfigError> {
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Err(directive.error(format_args!(
                "includes nest more than {MAX_INCLUDE_DEPTH} deep; check for a file that includes itself"
            )));
        }
        let pattern = PathBuf::from_word(pattern).map_err(|reason| directive.error(reason))?;
        self.include_depth += 1;
        let loaded = self.load_files(&pattern);
        self.include_depth -= 1;
        // The outermost line is enough to find the way to the fault.
        loaded.map_err(|error| match self.include_depth {
            0 => ConfigError::new(format_args!("{error} (included from {})", directive.place)),
            _ => error,
        })
    }

    /// Checks the settings against each other.
    pub fn finish(self) -> Result<Config, ConfigError> {
        let mut config = self.config;
        if config.cluster_enabled {
            if config.replicaof.is_some() {
                return Err(ConfigError::new(
                    "replicaof directive not allowed in cluster mode; remove it and use CLUSTER REPLICATE",
                ));
            }
            config.databases = 1;
        }
        if let (Some(_), Some(user)) = (&config.aclfile, config.users.first()) {
            return Err(user
                .error("users can't come from both aclfile and user lines; keep one of the two"));
        }
        Ok(config)
    }
}

fn echo(text: &[u8]) -> String {
    String::from_utf8_lossy(text)
        .chars()
        .take(MAX_ECHOED_CHARACTERS)
        .collect()
}

fn nearest_name(unknown: &str) -> &'static str {
    let names = table::all()
        .iter()
        .flat_map(Setting::names)
        .chain(OTHER_DIRECTIVES);
    let nearest = names.min_by_key(|name| strsim::osa_distance(name, unknown));
    nearest.expect("there are settings")
}

/// The files that a pattern matches, in order. A plain path is kept even if nothing is there.
fn expand(start: &Path, pattern: &Path) -> Vec<PathBuf> {
    let is_pattern = |text: &[u8]| text.iter().any(|byte| b"*?[".contains(byte));
    let literal = start.join(pattern);
    if !is_pattern(pattern.as_os_str().as_bytes()) || literal.exists() {
        return vec![literal];
    }
    let mut paths = vec![start.to_owned()];
    for part in pattern {
        paths = match is_pattern(part.as_bytes()) {
            true => paths
                .iter()
                .flat_map(|path| matching_entries(path, part.as_bytes()))
                .collect(),
            false => paths.iter().map(|path| path.join(part)).collect(),
        };
    }
    paths.retain(|path| path.is_file());
    paths.sort();
    paths
}

fn matching_entries(directory: &Path, pattern: &[u8]) -> Vec<PathBuf> {
    let is_match = |name: &[u8]| {
        let is_hidden = name.starts_with(b".") && !pattern.starts_with(b".");
        !is_hidden && glob_matches(pattern, name)
    };
    let entries = directory.read_dir().into_iter().flatten().flatten();
    entries
        .filter(|entry| is_match(entry.file_name().as_bytes()))
        .map(|entry| entry.path())
        .collect()
}
