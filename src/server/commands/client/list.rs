//! CLIENT LIST, INFO and KILL, which read the cards of all cores' clients.

use crate::engine::prelude::*;
use crate::engine::{Card, ClientFlags, Core};
use crate::protocol::encode_command;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Kind {
    fn parse(args: &mut Args) -> Result<Self, Error> {
        let word = args.word().ok_or(Error::SYNTAX)?;
        match word.upper() {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" => Ok(Self::Master),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::PubSub),
            _ => Err(Error::quoting("ERR Unknown client type '", word.text, "'")),
        }
    }

    fn of(card: &Card) -> Self {
        let special = [
            (ClientFlags::MASTER, Self::Master),
            (ClientFlags::REPLICA, Self::Replica),
            (ClientFlags::PUBSUB, Self::PubSub),
        ];
        let found = special.into_iter().find(|(flag, _)| card.has(*flag));
        found.map_or(Self::Normal, |(_, kind)| kind)
    }
}

pub fn info(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let own = Arc::clone(&call.session.card);
    reply_with_lines(call, args, &[own], out);
    Ok(())
}

pub fn list(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let mut cards = call.core.cards();
    if args.len() == 2 && args.keyword("TYPE") {
        let kind = Kind::parse(args)?;
        cards.retain(|card| Kind::of(card) == kind);
    } else if args.len() > 1 && args.keyword("ID") {
        let all = std::mem::take(&mut cards);
        while !args.is_empty() {
            let id = args.integer_or(i64::MIN..=i64::MAX, "ERR Invalid client ID")?;
            let found = all.binary_search_by_key(&(id as u64), |card| card.id);
            cards.extend(found.map(|index| Arc::clone(&all[index])));
        }
    }
    args.finish()?;
    reply_with_lines(call, args, &cards, out);
    Ok(())
}

fn reply_with_lines(call: &mut Call, args: &Args, cards: &[Arc<Card>], out: &mut Reply) {
    // The caller's card is from before its run.
    call.session.publish(out.protocol);
    let mut text = String::new();
    for card in cards {
        let running = (card.id == call.session.card.id).then(|| args.words());
        text += &describe(call.core, card, running);
        text.push('\n');
    }
    out.text(text);
}

/// A client's line in CLIENT LIST. `running` is the request that it is in the middle of.
pub fn describe(core: &Core, card: &Card, running: Option<&[&[u8]]>) -> String {
    let (status, labels, commands) = (&card.status, card.labels.lock(), core.shared.commands);
    let (mut input, mut arguments) = (status.input_bytes.get(), 0);
    let last_id = status.last_command.get().checked_sub(1);
    let mut command = last_id.map(|id| &commands.all()[id as usize]);
    if let Some(words) = running {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        (input, command) = (request.len() as u64, commands.find(words));
        arguments = words.iter().map(|word| word.len()).sum();
    }
    let if_flagged = |flag, value| if card.has(flag) { value as i64 } else { -1 };
    let text = |label: &[u8]| String::from_utf8_lossy(label).replace(char::is_whitespace, "_");
    let (unsent, capacity) = (status.unsent_bytes.get(), status.output_capacity.get());
    #[rustfmt::skip]
    let fields: [(_, &dyn ToString); _] = [
        ("id", &card.id),
        ("addr", &text(card.peer.address.as_bytes())),
        ("laddr", &text(card.peer.local_address.as_bytes())),
        ("fd", &card.fd.unwrap_or(-1)),
        ("name", &text(&labels.name)),
        ("age", &(core.now - card.connected).as_secs()),
        ("idle", &(core.clock.saturating_sub(status.active_at.get()) / 1000)),
        ("flags", &card.flags().letters()),
        ("db", &status.db.get()),
        ("sub", &status.channels.get()),
        ("psub", &status.patterns.get()),
        ("ssub", &status.shard_channels.get()),
        ("multi", &if_flagged(ClientFlags::MULTI, status.queued_commands.get())),
        ("qbuf", &input),
        ("qbuf-free", &status.input_capacity.get().saturating_sub(input)),
        ("argv-mem", &arguments),
        ("multi-mem", &status.queued_bytes.get()),
        ("rbs", &capacity),
        ("rbp", &capacity),
        ("obl", &0),
        ("oll", &u8::from(unsent > 0)),
        ("omem", &unsent),
        ("tot-mem", &card.memory_bytes()),
        ("events", &if unsent > 0 { "rw" } else { "r" }),
        ("cmd", &command.map_or("NULL", |command| command.spec.name)),
        ("user", &text(labels.user())),
        ("redir", &if_flagged(ClientFlags::TRACKING, labels.redirect)),
        ("resp", &status.protocol.get()),
        ("lib-name", &text(&labels.library_name)),
        ("lib-ver", &text(&labels.library_version)),
    ];
    fields
        .map(|(name, value)| format!("{name}={}", value.to_string()))
        .join(" ")
}

#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    kind: Option<Kind>,
    address: Option<&'a [u8]>,
    local_address: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    includes_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(core: &Core, args: &mut Args<'a>) -> Result<Self, Error> {
        let mut filter = Self::default();
        if args.len() == 1 {
            (filter.address, filter.includes_caller) = (args.optional(), true);
        }
        while let Some(option) = args.word() {
            match option.upper() {
                b"ID" => {
                    let error = "ERR client-id should be greater than 0";
                    filter.id = Some(args.integer_or(1..=i64::MAX, error)? as u64);
                }
                b"TYPE" => filter.kind = Some(Kind::parse(args)?),
                b"ADDR" => filter.address = Some(args.bytes()?),
                b"LADDR" => filter.local_address = Some(args.bytes()?),
                b"USER" => match args.bytes()? {
                    name if core.policy.access.users.get(name).is_some() => {
                        filter.user = Some(name)
                    }
                    name => return Err(Error::quoting("ERR No such user '", name, "'")),
                },
                b"SKIPME" if args.keyword("YES") => filter.includes_caller = false,
                b"SKIPME" if args.keyword("NO") => filter.includes_caller = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, card: &Card) -> bool {
        let fits = |wanted: Option<&[u8]>, actual: &[u8]| wanted.is_none_or(|it| it == actual);
        self.id.is_none_or(|id| id == card.id)
            && self.kind.is_none_or(|kind| kind == Kind::of(card))
            && fits(self.address, card.peer.address.as_bytes())
            && fits(self.local_address, card.peer.local_address.as_bytes())
            && fits(self.user, card.labels.lock().user())
    }
}

pub fn kill(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let is_old_form = args.len() == 1;
    let filter = Filter::parse(call.core, args)?;
    let (own_id, mut victims) = (call.session.card.id, call.core.cards());
    victims.retain(|card| filter.matches(card) && (card.id != own_id || filter.includes_caller));
    for victim in &victims {
        match victim.id == own_id {
            true => call.session.close_after_reply(),
            false => call.core.kill(victim),
        }
    }
    match (is_old_form, victims.len()) {
        (true, 0) => return Err(Error::fixed("ERR No such client")),
        (true, _) => out.ok(),
        (false, count) => out.count(count),
    }
    Ok(())
}
