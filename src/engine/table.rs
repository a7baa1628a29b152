//! The command table: every row of every layer, by name.

use super::{Call, Core, Needs, Session};
use crate::acl::Categories;
use crate::commands::{self, Args, Flags, Outcome, Row, Spec};
use crate::protocol::{Error, Reply};
use hashbrown::HashMap;

/// Errors repeat at most this much of what the client sent.
const MAX_QUOTED_BYTES: usize = 128;

/// A command that runs on its client's core, with the session and the core at hand.
#[derive(Clone, Copy)]
pub struct ServerHandler {
    pub run: fn(&mut Call, &mut Args, &mut Reply) -> Outcome,
    pub needs: Option<NeedsOf>,
}

/// What a command needs beyond what its row says. The session is as it was before the run.
pub type NeedsOf = fn(&Core, &Session, &[&[u8]]) -> Needs;

pub type ServerRow = Row<ServerHandler>;

impl ServerRow {
    pub fn needs(mut self, needs: NeedsOf) -> Self {
        self.handler.needs = Some(needs);
        self
    }
}

#[derive(Clone, Copy)]
pub enum Action {
    Data(commands::Handler),
    Server(ServerHandler),
}

/// MULTI and EXEC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bracket {
    Opens,
    Closes,
}

pub struct Command {
    /// Its index among all commands and subcommands.
    pub id: usize,
    pub spec: Spec,
    pub action: Action,
    pub subcommands: Vec<usize>,
    /// 2 for a subcommand.
    pub name_words: usize,
    pub(super) sole_key: Option<usize>,
    pub(super) bracket: Option<Bracket>,
    /// With small arguments and a small reply, it takes next to no time.
    pub(super) is_brief: bool,
    /// Its name alone finds it: it is no container or subcommand.
    pub(super) is_called_by_own_name: bool,
}

impl Command {
    /// The last word of its name.
    pub fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }
}

pub struct CommandTable {
    commands: Vec<Command>,
    by_name: HashMap<Vec<u8>, usize>,
    /// The names that `rename-command` has taken from clients.
    by_former_name: HashMap<Vec<u8>, usize>,
}

impl CommandTable {
    pub fn new(data: Vec<Row<commands::Handler>>, server: Vec<ServerRow>) -> Self {
        let data = data
            .into_iter()
            .map(|row| (row.spec, Action::Data(row.handler)));
        let server = server
            .into_iter()
            .map(|row| (row.spec, Action::Server(row.handler)));
        let (nested, plain): (Vec<_>, Vec<_>) = data
            .chain(server)
            .partition(|(spec, _)| spec.name.contains('|'));
        let mut table = Self {
            commands: Vec::new(),
            by_name: HashMap::new(),
            by_former_name: HashMap::new(),
        };
        for (spec, action) in plain.into_iter().chain(nested) {
            table.add(spec, action);
        }
        table.commands.shrink_to_fit();
        table
    }

    fn add(&mut self, mut spec: Spec, action: Action) -> usize {
        spec.keys.shrink_to_fit();
        assert!(
            self.named(spec.name.as_bytes()).is_none(),
            "{} has two rows",
            spec.name
        );
        let container = spec
            .name
            .split_once('|')
            .map(|(name, _)| self.container(name, &spec));
        let id = self.commands.len();
        match container {
            Some(container) => {
                self.commands[container].subcommands.push(id);
                self.commands[container].is_called_by_own_name = false;
            }
            None => drop(self.by_name.insert(spec.name.into(), id)),
        }
        self.commands.push(Command {
            id,
            action,
            subcommands: Vec::new(),
            name_words: 1 + usize::from(container.is_some()),
            sole_key: spec.sole_key(),
            bracket: match spec.name {
                "multi" => Some(Bracket::Opens),
                "exec" => Some(Bracket::Closes),
                _ => None,
            },
            is_brief: matches!(action, Action::Data(_))
                && (spec.flags.contains(Flags::FAST) || spec.name == "set"),
            is_called_by_own_name: container.is_none(),
            spec,
        });
        id
    }

    /// Finds the container of a subcommand. Its first subcommand makes it, and its HELP.
    fn container(&mut self, name: &'static str, subcommand: &Spec) -> usize {
        let made = |name, arity, flags, summary, run| {
            let sentinel = subcommand.flags & Flags::SENTINEL;
            let row = super::prelude::row(name, arity, run).flags(flags | sentinel);
            let mut row = row.doc(subcommand.since, summary);
            row.spec.group = subcommand.group;
            row
        };
        let id = self
            .by_name
            .get(name.as_bytes())
            .copied()
            .unwrap_or_else(|| {
                let row = made(name, -2, Flags::empty(), "A family of subcommands.", help);
                let row = row.acl(Default::default());
                self.add(row.spec, Action::Server(row.handler))
            });
        if self.commands[id].subcommands.is_empty() && !subcommand.name.ends_with("|help") {
            let (name, flags) = (format!("{name}|help").leak(), Flags::LOADING | Flags::STALE);
            let row = made(name, 2, flags, "Lists the subcommands.", help);
            // COMMAND is in the server's group, but in the connection's category.
            let inherited = self.commands[id].spec.categories() & Categories::CONNECTION;
            let row = row.acl(subcommand.group.describe().1 | inherited);
            self.add(row.spec, Action::Server(row.handler));
        }
        id
    }

    /// Gives a command another name for clients, or none if that is empty.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let (old, new) = (old.to_ascii_lowercase(), new.to_ascii_lowercase());
        let id = (self.by_name.remove(&old)).ok_or("No such command in rename-command")?;
        // A log has both kinds of name, so no name may ever have meant another command.
        let earlier = self.by_name.get(&new).or(self.by_former_name.get(&new));
        if earlier.is_some_and(|&other| other != id) {
            return Err("Target command name already exists");
        }
        if new.len() >= MAX_QUOTED_BYTES || new.contains(&b'|') {
            return Err("A command's name must be under 128 bytes, and have no '|'");
        }
        self.commands[id].is_called_by_own_name = false;
        self.by_former_name.insert(old, id);
        self.by_name.extend((!new.is_empty()).then_some((new, id)));
        Ok(())
    }

    /// Every command and subcommand, by id.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    /// The commands that are not subcommands.
    pub fn top_level(&self) -> impl Iterator<Item = &Command> {
        let is_removed = |id| {
            self.by_former_name.values().any(|it| *it == id)
                && !self.by_name.values().any(|it| *it == id)
        };
        let commands = self.commands.iter();
        commands.filter(move |command| command.name_words == 1 && !is_removed(command.id))
    }

    pub fn subcommands_of<'t>(
        &'t self,
        container: &'t Command,
    ) -> impl Iterator<Item = &'t Command> {
        container.subcommands.iter().map(|&id| &self.commands[id])
    }

    /// By a name such as `get` or `config|get`.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        let mut names = name.splitn(2, |&byte| byte == b'|');
        let command = self.top_level_named(names.next()?)?;
        names
            .next()
            .map_or(Some(command), |name| self.subcommand(command, name))
    }

    #[inline]
    fn top_level_named(&self, name: &[u8]) -> Option<&Command> {
        let name: smallvec::SmallVec<[u8; 32]> = name
            .iter()
            .take(MAX_QUOTED_BYTES)
            .map(u8::to_ascii_lowercase)
            .collect();
        self.by_name.get(&name[..]).map(|&id| &self.commands[id])
    }

    fn subcommand<'t>(&'t self, container: &'t Command, name: &[u8]) -> Option<&'t Command> {
        self.subcommands_of(container)
            .find(|sub| sub.own_name().as_bytes().eq_ignore_ascii_case(name))
    }

    /// The command or subcommand that a request names, whatever its arity.
    #[inline]
    pub fn find(&self, words: &[&[u8]]) -> Option<&Command> {
        self.called(self.top_level_named(words.first()?)?, words)
    }

    /// The same for words that the server may have written, which know nothing of renaming.
    pub fn find_by_any_name(&self, words: &[&[u8]]) -> Option<&Command> {
        self.find(words).or_else(|| {
            let id = self
                .by_former_name
                .get(&words.first()?.to_ascii_lowercase())?;
            self.called(&self.commands[*id], words)
        })
    }

    #[inline]
    fn called<'t>(&'t self, command: &'t Command, words: &[&[u8]]) -> Option<&'t Command> {
        match words.get(1) {
            Some(name) if !command.subcommands.is_empty() => self.subcommand(command, name),
            _ => Some(command),
        }
    }

    /// The error for a request that `find` has no command for.
    pub fn unknown(&self, words: &[&[u8]]) -> Error {
        fn cut(word: &[u8], room: usize) -> &[u8] {
            let word = &word[..word.len().min(room)];
            word.split(|&byte| byte == 0).next().unwrap_or_default()
        }
        if self.top_level_named(words[0]).is_some() {
            let after = format!(
                "'. Try {} HELP.",
                String::from_utf8_lossy(words[0]).to_uppercase()
            );
            return Error::quoting(
                "ERR unknown subcommand '",
                cut(words[1], MAX_QUOTED_BYTES),
                &after,
            );
        }
        let mut args = Vec::new();
        for word in &words[1..] {
            let Some(room @ 1..) = MAX_QUOTED_BYTES.checked_sub(args.len()) else {
                break;
            };
            args.extend([b"'", cut(word, room), b"' "].concat());
        }
        let name = cut(words[0], MAX_QUOTED_BYTES);
        Error::new(
            [
                b"ERR unknown command '",
                name,
                b"', with args beginning with: ",
                &args,
            ]
            .concat(),
        )
    }
}

fn help(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let table = call.core.shared.commands;
    let name = args.name().split('|').next().unwrap_or_default();
    let containers = table
        .top_level()
        .filter(|command| command.spec.name == name);
    let subcommands = containers.flat_map(|container| table.subcommands_of(container));
    let lines: Vec<_> = subcommands
        .filter(|sub| sub.own_name() != "help")
        .flat_map(|sub| sub.spec.help_lines())
        .collect();
    out.help(&name.to_uppercase(), &lines);
    Ok(())
}
