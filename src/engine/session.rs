//! What commands know and change about their connection.

use super::access::Login;
use super::card::{GiveUp, Interruptible};
use super::post::Listener;
use super::transaction::Transaction;
use super::{Card, Command};
use crate::keyspace::Caller;
use std::sync::Arc;

/// CLIENT REPLY.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// Neither this command nor the next is answered.
    SkipNext,
    Skip,
}

/// What becomes of a client after the running command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Next {
    #[default]
    Continue,
    /// It waits for `Core::resume`, which brings its reply.
    Suspend,
    /// It is closed once its replies have left.
    Close,
}

pub struct Session {
    pub card: Arc<Card>,
    pub caller: Caller,
    pub login: Login,
    pub last_command: Option<&'static Command>,
    pub replies: Replies,
    /// Its last command waits, and is not to be answered.
    pub(super) owes_no_reply: bool,
    pub transaction: Transaction,
    /// ASKING holds for the next command, or for the next transaction.
    pub is_asking: bool,
    /// It has called a function, whose library has its local variables on this core.
    pub(super) has_called_function: bool,
    pub(super) listener: Option<Box<Listener>>,
    pub(super) next: Next,
}

impl Session {
    pub(super) fn new(card: Arc<Card>) -> Self {
        Self {
            caller: Caller {
                id: card.id,
                may_block: true,
                ..Caller::default()
            },
            card,
            login: Login::default(),
            last_command: None,
            replies: Replies::On,
            owes_no_reply: false,
            transaction: Transaction::default(),
            is_asking: false,
            has_called_function: false,
            listener: None,
            next: Next::Continue,
        }
    }

    /// Whether its commands mean the same on any core, so that they may be scattered.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.replies == Replies::On
            && !self.transaction.is_open()
            && self.listener.is_none()
            && !self.is_asking
    }

    /// Closes the connection after the running command's reply. Nothing after it runs.
    pub fn close_after_reply(&mut self) {
        self.next = Next::Close;
    }

    /// Leaves the running command's reply to `Core::resume`. Its row must have `ENDS_RUN`.
    pub fn suspend(&mut self) {
        self.next = Next::Suspend;
    }

    /// The same for a wait that CLIENT UNBLOCK may end.
    pub fn suspend_interruptibly(&mut self, give_up: GiveUp) {
        *self.card.wait.lock() = Some(Interruptible::Suspension(give_up));
        self.suspend();
    }

    /// Follows a command while replies are not simply on, and says whether to drop its reply.
    #[cold]
    pub(super) fn mutes(&mut self, command: Option<&Command>, waits: bool) -> bool {
        self.owes_no_reply = waits || self.next == Next::Suspend;
        self.replies = match self.replies {
            Replies::SkipNext => Replies::Skip,
            Replies::Skip => Replies::On,
            other => other,
        };
        // A subscription is confirmed by a push, which is not a reply.
        !command.is_some_and(|command| command.spec.name.ends_with("subscribe"))
    }
}
