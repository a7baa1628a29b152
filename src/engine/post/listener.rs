//! A client that subscribes or tracks keys. Its runs are never scattered, and its pushes go out
//! between its replies, each after the command that caused it.

use super::{Topic, Tracking};
use crate::engine::{Call, Command, Core, Needs, Session, Stage};
use crate::protocol::{Error, Reply};

#[derive(Default)]
pub(in crate::engine) struct Listener {
    pub(super) tracking: Option<Tracking>,
    /// CLIENT CACHING has reversed the default for the next command.
    pub(super) makes_exception: bool,
}

impl Session {
    pub fn needs_to_stop_listening(&self, core: &Core) -> Needs {
        let all = self.listener.as_ref().map(|_| core.shared.cores());
        Needs::reading(all.unwrap_or_default())
    }
}

impl Call<'_> {
    /// In RESP2 a reply cannot be told from a message, so a subscriber may send little else.
    /// Returns whether the command was refused.
    pub(in crate::engine) fn refuses_while_subscribed(
        &mut self,
        command: &'static Command,
        words: &[&[u8]],
        out: &mut Reply,
    ) -> bool {
        let name = command.spec.name;
        let is_allowed = name.ends_with("subscribe") || matches!(name, "ping" | "quit" | "reset");
        if is_allowed || out.is_resp3() || !self.session.is_subscribed() {
            return false;
        }
        let earlier = self.check(command, words, Stage::Running).err();
        let error = earlier.unwrap_or_else(|| {
            Error::new(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                 QUIT / RESET are allowed in this context"
            ))
        });
        self.refuse(Some(command), &error, out);
        true
    }

    /// Ends all subscriptions and tracking, after what is already on its way.
    pub fn stop_listening(&mut self) {
        if self.session.listener.is_some() {
            self.core.settle_post();
            self.core.forget_listener(self.session);
        }
    }
}

impl Core {
    pub(in crate::engine) fn forget_listener(&mut self, session: &mut Session) {
        for topic in Topic::ALL {
            for name in session.subscriptions(topic) {
                self.end_subscription(session, topic, &name);
            }
        }
        self.end_tracking(session);
    }

    /// Follows each command of a listener, whose replies so far are in `out`.
    pub(in crate::engine) fn after_listener_command(
        &mut self,
        session: &mut Session,
        command: Option<&Command>,
        out: &mut Reply,
    ) {
        let which = session.card.client;
        self.clients.running(which).output.protocol = out.protocol;
        self.deliver_letters();
        out.buffer()
            .append(self.clients.running(which).output.buffer());
        let keeps_exception = session.transaction.is_open()
            || command.is_some_and(|command| command.spec.name.starts_with("client|"));
        if session.tracking().is_some() {
            if !keeps_exception {
                session.make_caching_exception(false);
            }
            self.limit_tracked_keys();
        } else if !session.is_subscribed() {
            session.listener = None;
        }
    }
}
