//! Copies a core's letters to its own clients.
//!
//! While a gathered run has a client's output, what is pushed waits in its place, and joins the
//! replies when the running command has ended. So a push is never inside a reply.

use super::letter::{Content, Letter, Message};
use super::{MAX_KEPT_LETTERS, Topic};
use crate::engine::{ClientFlags, ClientRef, Core, Ending};
use crate::keyspace::LogNumber;
use crate::protocol::Reply;
use std::sync::atomic::Ordering::SeqCst;

impl Core {
    #[inline]
    pub(in crate::engine) fn deliver_letters(&mut self) {
        if self.shared.post.has_letters[self.id.index()].load(SeqCst) {
            self.empty_mailbox();
        }
    }

    #[inline(never)]
    fn empty_mailbox(&mut self) {
        let mut letters = std::mem::take(&mut self.post.incoming);
        self.shared.post.collect(self.id.index(), &mut letters);
        self.close_killed_subscribers();
        letters.drain(..).for_each(|letter| self.deliver(&letter));
        letters.shrink_to(MAX_KEPT_LETTERS);
        self.post.incoming = letters;
    }

    /// One that has lost a channel must get no later message, even if that overtakes the task which
    /// closes it.
    fn close_killed_subscribers(&mut self) {
        let version = self.shared.policy_version.load(SeqCst);
        if std::mem::replace(&mut self.post.policy_version, version) != version {
            let flags = ClientFlags::KILLED | ClientFlags::PUBSUB;
            let killed = self.clients.iter_mut().filter(|(_, client)| {
                (client.session.as_ref()).is_some_and(|it| it.card.flags().contains(flags))
            });
            for which in Vec::from_iter(killed.map(|(which, _)| which)) {
                self.close(which, Ending::Now);
            }
        }
    }

    fn deliver(&mut self, letter: &Letter) {
        let horizon = letter.horizon;
        match &letter.content {
            Content::Message(message) => self.fan_out(message, horizon),
            Content::Served { to, reply } => self.served(*to, reply, horizon),
            Content::RedirectBroken { to, lost_id } => self.push_to(*to, horizon, |out| {
                if out.is_resp3() {
                    out.push(2);
                    out.bulk("tracking-redir-broken");
                    out.integer(*lost_id as i64);
                }
            }),
            Content::Invalidation {
                to,
                is_redirected,
                keys,
            } => self.push_to(to.client, horizon, |out| {
                if out.is_resp3() {
                    out.push(2);
                    out.bulk("invalidate");
                } else if *is_redirected && to.has(ClientFlags::PUBSUB) {
                    out.push(3);
                    out.bulk("message");
                    out.bulk("__redis__:invalidate");
                } else {
                    return;
                }
                match keys {
                    Some(keys) => out.raw(keys),
                    None => out.null(),
                }
            }),
        }
    }

    pub(super) fn push_to(
        &mut self,
        which: ClientRef,
        horizon: LogNumber,
        write: impl FnOnce(&mut Reply),
    ) {
        if self.push(which, horizon, write) {
            self.limit_output(which);
        }
    }

    /// Returns whether the client now has so much unsent that a limit may apply.
    #[inline]
    fn push(&mut self, to: ClientRef, horizon: LogNumber, write: impl FnOnce(&mut Reply)) -> bool {
        let Some(client) = self.clients.get_mut(to).filter(|it| it.ending.is_none()) else {
            return false;
        };
        write(&mut client.output);
        client.push_horizon = client.push_horizon.max(horizon);
        client.last_active = self.now;
        if !std::mem::replace(&mut client.wants_attention, true) {
            self.attention.push_back(to);
        }
        client.has_much_unsent()
    }

    fn fan_out(&mut self, message: &Message, horizon: LogNumber) {
        let head: &[u8] = match message.topic {
            Topic::ShardChannel => b"3\r\n$8\r\nsmessage\r\n",
            Topic::Channel | Topic::Pattern => b"3\r\n$7\r\nmessage\r\n",
        };
        let channel = &message.body[message.channel.clone()];
        self.copy_to_subscribers(message.topic, channel, [head, &message.body], horizon);
        for pattern in &message.patterns {
            let mut head = Reply::default();
            head.raw(b"4\r\n$8\r\npmessage\r\n");
            head.bulk(pattern);
            let frame = [head.bytes(), &message.body];
            self.copy_to_subscribers(Topic::Pattern, pattern, frame, horizon);
        }
    }

    /// The frame lacks its first byte, which is all that differs between the protocols.
    #[inline]
    fn copy_to_subscribers(
        &mut self,
        topic: Topic,
        name: &[u8],
        [head, body]: [&[u8]; 2],
        horizon: LogNumber,
    ) {
        let names = std::mem::take(&mut self.post.subscribers[topic as usize]);
        let mut lagging = std::mem::take(&mut self.post.lagging);
        for &which in names.get(name).into_iter().flatten() {
            let has_much_unsent = self.push(which, horizon, |out| {
                let kind = if out.is_resp3() { b'>' } else { b'*' };
                out.buffer().reserve(1 + head.len() + body.len());
                out.buffer().push(kind);
                out.raw(head);
                out.raw(body);
            });
            if has_much_unsent {
                lagging.push(which);
            }
        }
        self.post.subscribers[topic as usize] = names;
        // Closing a client changes the table, so it waits until here.
        lagging.drain(..).for_each(|it| self.limit_output(it));
        self.post.lagging = lagging;
    }
}
