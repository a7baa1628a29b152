//! Who a client is, and whether it may run a command: the guard of rank `Access`.
//!
//! The users are part of the policy, so a change to one falls between any two units. The guard is
//! installed only while there is something to refuse.

use super::card::Interruptible;
use super::mesh::Message;
use super::{
    Attempt, Call, Card, ClientFlags, ClientRef, Command, Core, Rank, Session, Stage, Topic,
};
use crate::acl::{
    self, Catalog, Channel, CommandInfo, Context, DEFAULT_USER, Denial, DenialLog, KeyAccess,
    Reason, Request, User, Users,
};
use crate::commands::{Flags, Group, KeyFlags, Outcome};
use crate::keyspace::Waiter;
use crate::protocol::{Error, Protocol, Reply};
use hashbrown::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use std::cell::{Ref, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A page that keeps trying must not fill the log.
const HTTP_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Writes a client's line of CLIENT LIST, given the request that it is in the middle of.
pub type Describe = fn(&Core, &Card, Option<&[&[u8]]>) -> String;

pub type Denials = Mutex<DenialLog>;

/// The users, and what follows from them.
#[derive(Clone)]
pub struct Access {
    pub users: Users,
    /// The default user has a password or is off, so a new client must log in.
    pub(super) asks_for_login: bool,
    /// Rises with each change of the users.
    version: u64,
    /// By command id.
    commands: Arc<[CommandInfo]>,
    describe: Describe,
    /// Blocked clients that have lost the right to their command, by the address of the waiter.
    barred: HashMap<usize, (Arc<Waiter>, Arc<Card>)>,
}

impl Access {
    /// Only the default user, who is open.
    pub fn new(commands: &[Command], describe: Describe) -> Self {
        let info = |command: &Command| CommandInfo {
            id: command.id,
            name: command.spec.name.to_owned(),
            categories: command.spec.categories(),
            is_always_allowed: command.has(Flags::NO_AUTH),
        };
        Self {
            users: Users::new(Arc::new(Catalog::new(commands.iter().map(info)))),
            asks_for_login: false,
            version: 0,
            commands: commands.iter().map(info).collect(),
            describe,
            barred: HashMap::new(),
        }
    }

    /// Whether a user may run a command of the right arity.
    pub fn permits<'a>(
        &'a self,
        user: &User,
        command: &Command,
        words: &'a [&'a [u8]],
        denied: impl FnOnce(Denial) -> Error,
    ) -> Outcome {
        self.with_request(command, words, |it| user.check(it).map_err(denied))
    }

    fn with_request<R>(
        &self,
        command: &Command,
        words: &[&[u8]],
        judge: impl FnOnce(&Request) -> R,
    ) -> R {
        let mut keys = SmallVec::<[_; 16]>::new();
        // Which of a script's words are keys is unknown if their count is wrong, and it will not run.
        let has_keys = command.spec.group != Group::Scripting
            || (command.spec.keys.iter()).all(|keys| keys.count_is_valid(words));
        command.spec.find_keys(words, |index, flags| {
            if has_keys && !flags.contains(KeyFlags::NOT_KEY) {
                keys.push((words[index], key_access(flags)));
            }
        });
        let channels: SmallVec<[_; 4]> = match command.spec.name {
            "publish" | "spublish" => [Channel::Name(words[1])].into_iter().collect(),
            "subscribe" | "ssubscribe" => words[1..].iter().copied().map(Channel::Name).collect(),
            "psubscribe" => words[1..].iter().copied().map(Channel::Pattern).collect(),
            _ => SmallVec::new(),
        };
        judge(&Request {
            command: &self.commands[command.id],
            first_argument: words.get(1).copied(),
            keys: &keys,
            channels: &channels,
        })
    }

    fn user_of(&self, card: &Card) -> Option<&Arc<User>> {
        let user = self.users.get(card.labels.lock().user());
        // A user that was deleted may have been made again since.
        user.filter(|_| !card.has(ClientFlags::KILLED))
    }
}

impl Default for Access {
    fn default() -> Self {
        Self::new(&[], |_, _, _| String::new())
    }
}

fn key_access(flags: KeyFlags) -> KeyAccess {
    let changes = KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE;
    let mut access = KeyAccess::empty();
    access.set(KeyAccess::READ, flags.contains(KeyFlags::ACCESS));
    access.set(KeyAccess::WRITE, flags.intersects(changes));
    access
}

/// The name of a session's user is on its card.
#[derive(Default)]
pub struct Login {
    /// It has logged in, or came while no login was asked for.
    pub is_authenticated: bool,
    /// The user as of a version of the users.
    known: RefCell<Option<(u64, Arc<User>)>>,
}

impl Card {
    pub fn has_channel_forbidden_to(&self, user: &User) -> bool {
        let subscriptions = self.subscriptions.lock();
        Topic::ALL.into_iter().any(|topic| {
            let channel = match topic {
                Topic::Pattern => Channel::Pattern,
                Topic::Channel | Topic::ShardChannel => Channel::Name,
            };
            let mut names = subscriptions[topic as usize].iter();
            names.any(|name| !user.may_stay_subscribed(channel(name)))
        })
    }
}

impl Session {
    /// `None` once the user is gone.
    #[inline]
    fn user(&self, access: &Access) -> Option<Ref<'_, User>> {
        let known = &self.login.known;
        if !matches!(*known.borrow(), Some((version, _)) if version == access.version) {
            let user = access.user_of(&self.card);
            known.replace(user.map(|user| (access.version, Arc::clone(user))));
        }
        Ref::filter_map(known.borrow(), |it| it.as_ref().map(|(_, user)| &**user)).ok()
    }

    #[inline]
    pub(super) fn must_log_in(&self, access: &Access) -> bool {
        !self.login.is_authenticated && access.asks_for_login
    }

    /// Makes it the default user, as it was when new.
    pub fn log_out(&mut self, access: &Access) {
        self.become_user(DEFAULT_USER, !access.asks_for_login);
    }

    fn become_user(&mut self, name: &[u8], is_authenticated: bool) {
        self.card.labels.lock().user = (name != DEFAULT_USER).then(|| name.to_vec());
        self.login = Login {
            is_authenticated,
            known: RefCell::default(),
        };
    }
}

impl Call<'_> {
    /// Changes the session's user. `words` is the request that asks for it.
    pub fn log_in(&mut self, name: &[u8], password: &[u8], words: &[&[u8]]) -> Outcome {
        let users = &self.core.policy.access.users;
        if let Err(error) = users.authenticate(name, password) {
            let denial = Denial {
                reason: Reason::Auth,
                object: words[0],
            };
            let (context, card) = (Context::TopLevel, &self.session.card);
            self.core
                .log_denial(card, denial, context, name, Some(words));
            return Err(error);
        }
        self.session.become_user(name, true);
        Ok(())
    }

    /// A web page can make a browser send HTTP to a local port, with commands in the body. So a
    /// line that only HTTP has ends the connection before the body is reached.
    #[cold]
    pub(super) fn refuse_unknown(&mut self, words: &[&[u8]], out: &mut Reply) {
        static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);
        let is = |name: &str| words[0].eq_ignore_ascii_case(name.as_bytes());
        if self.session.caller.replays || !(is("post") || is("host:")) {
            return self.refuse(None, &self.core.shared.commands.unknown(words), out);
        }
        self.session.close_after_reply();
        let mut last = LAST_WARNING.lock();
        if last.is_none_or(|at| self.core.now - at >= HTTP_WARNING_INTERVAL) {
            *last = Some(self.core.now);
            log::warn!(
                "Possible SECURITY ATTACK: closed {}, which sent HTTP to a port for Redis clients",
                self.session.card.peer.address
            );
        }
    }

    /// Whether a command is kept from reading keys that it does not name, as SORT can.
    pub(super) fn is_confined(&self, command: &Command, words: &[&[u8]]) -> bool {
        let access = &self.core.policy.access;
        let is_free = |user: Ref<User>| {
            let reaches = |it: &Request| user.may_reach_every_key(it, KeyAccess::READ);
            user.is_unrestricted() || access.with_request(command, words, reaches)
        };
        !self.session.caller.replays && !self.session.user(access).is_some_and(is_free)
    }
}

fn guard(attempt: &Attempt) -> Outcome {
    let Attempt { core, session, .. } = *attempt;
    let access = &core.policy.access;
    if session.caller.replays || attempt.command.has(Flags::NO_AUTH) {
        return Ok(());
    }
    let user = session.user(access);
    let Some(user) = user.filter(|_| !session.must_log_in(access)) else {
        return Err(Error::fixed("NOAUTH Authentication required."));
    };
    if user.is_unrestricted() {
        return Ok(());
    }
    access.permits(&user, attempt.command, attempt.words, |denial| {
        log_refused_attempt(attempt, denial, &user);
        denial.error(&user)
    })
}

#[cold]
fn log_refused_attempt(attempt: &Attempt, denial: Denial, user: &User) {
    let Attempt { core, session, .. } = *attempt;
    let context = match attempt.stage {
        Stage::Routing => return,
        Stage::Nested if session.caller.in_script => Context::Script,
        Stage::Running if !session.transaction.is_open() => Context::TopLevel,
        _ => Context::Transaction,
    };
    // The card is from before the run, and the entry should name the EXEC or the EVAL.
    session.publish(match session.card.status.protocol.get() {
        3 => Protocol::Resp3,
        _ => Protocol::Resp2,
    });
    let running = (attempt.stage == Stage::Running).then_some(attempt.words);
    core.log_denial(&session.card, denial, context, user.name(), running);
}

impl Core {
    fn log_denial(
        &self,
        card: &Card,
        denial: Denial,
        context: Context,
        username: &[u8],
        running: Option<&[&[u8]]>,
    ) {
        let client_info = (self.policy.access.describe)(self, card, running);
        let attempt = acl::Attempt {
            denial,
            context,
            username,
            client_info: client_info.as_bytes(),
        };
        let mut log = self.shared.singleton::<Denials>().lock();
        let max_len = self.policy.config.acllog_max_len;
        log.record(&attempt, self.clock as i64, max_len);
    }

    /// Puts these users in force, on open connections too. It needs an exclusive unit, and the
    /// caller has closed the connections that cannot go on.
    pub fn set_users(&mut self, users: Users) {
        let default = users.default_user();
        let asks_for_login = !default.takes_any_password() || !default.is_enabled();
        let can_refuse = asks_for_login || users.iter().any(|user| !user.is_unrestricted());
        let old = &self.policy.access;
        let mut access = Access {
            users,
            asks_for_login,
            version: old.version + 1,
            commands: Arc::clone(&old.commands),
            describe: old.describe,
            barred: HashMap::new(),
        };
        for card in self.cards() {
            if let Some(Interruptible::Keys(waiter)) = &*card.wait.lock()
                && self
                    .check_waiter(&access, waiter, &card, |_, _| ())
                    .is_err()
            {
                let entry = (Arc::clone(waiter), Arc::clone(&card));
                access.barred.insert(Arc::as_ptr(waiter).addr(), entry);
            }
        }
        self.change_policy(|policy| {
            policy.access = Arc::new(access);
            match can_refuse {
                true => policy.guards.set(Rank::Access, guard),
                false => policy.guards.clear(Rank::Access),
            }
        });
    }

    /// Checks the command for each key that a client waits on.
    fn check_waiter(
        &self,
        access: &Access,
        waiter: &Waiter,
        card: &Card,
        note: impl Fn(Denial, &User),
    ) -> Result<(), (&'static Command, Error)> {
        let Some(user) = access.user_of(card).filter(|user| !user.is_unrestricted()) else {
            return Ok(());
        };
        waiter.wait.keys.iter().try_for_each(|key| {
            let words = Vec::from_iter(key.retry.iter().map(AsRef::as_ref));
            let command = self.retry_command(&words);
            let checked = access.permits(user, command, &words, |denial| {
                note(denial, user);
                denial.error(user)
            });
            checked.map_err(|error| (command, error))
        })
    }

    /// The answer to a waiter that is about to be served, if it has lost the right since it blocked.
    #[inline]
    pub(super) fn refusal_of_waiter(&mut self, waiter: &Waiter) -> Option<Message> {
        let access = &self.policy.access;
        let (_, card) = access.barred.get(&std::ptr::from_ref(waiter).addr())?;
        let checked = self.check_waiter(access, waiter, card, |denial, user| {
            self.log_denial(card, denial, Context::TopLevel, user.name(), None);
        });
        let (command, error) = checked.err()?;
        self.stats.commands[command.id].rejected.add(1);
        let mut out = Reply::new(waiter.protocol);
        self.reply_error(&error, &mut out);
        Some(Message::Served {
            client: ClientRef(waiter.client),
            reply: std::mem::take(out.buffer()),
            horizon: self.stamp.horizon,
        })
    }
}
