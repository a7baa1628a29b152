//! The command table, as much of it as rules need.

use super::Categories;

#[derive(Clone, Debug)]
pub struct CommandInfo {
    /// Small, and different for every command and subcommand.
    pub id: usize,
    /// In lower case and before any renaming, such as `get` or `config|get`.
    pub name: String,
    pub categories: Categories,
    /// It may run before AUTH, so no rule can forbid it.
    pub is_always_allowed: bool,
}

/// Every command, every subcommand, and every command that only holds subcommands.
#[derive(Debug)]
pub struct Catalog {
    /// Sorted by name, so that a command's subcommands are neighbours.
    commands: Vec<CommandInfo>,
}

impl Catalog {
    pub fn new(commands: impl IntoIterator<Item = CommandInfo>) -> Self {
        let mut commands: Vec<_> = commands.into_iter().collect();
        commands.sort_by(|a, b| a.name.cmp(&b.name));
        Self { commands }
    }

    pub fn find(&self, name: &[u8]) -> Option<&CommandInfo> {
        let name = name.to_ascii_lowercase();
        let index = self
            .commands
            .binary_search_by(|command| command.name.as_bytes().cmp(&name));
        Some(&self.commands[index.ok()?])
    }

    pub fn subcommands(&self, parent: &CommandInfo) -> &[CommandInfo] {
        let prefix = format!("{}|", parent.name);
        let later = &self.commands[self
            .commands
            .partition_point(|command| command.name < prefix)..];
        &later[..later.partition_point(|command| command.name.starts_with(&prefix))]
    }

    pub fn in_category(&self, category: Categories) -> impl Iterator<Item = &CommandInfo> {
        self.commands
            .iter()
            .filter(move |command| command.categories.intersects(category))
    }
}

impl Categories {
    /// The category of this name, in any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }
}
