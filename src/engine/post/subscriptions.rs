//! Who subscribes to what: counts for the process, and clients for each core.

use super::letter::{Content, Message};
use crate::engine::{Call, ClientFlags, Core, Needs, Session, Shared};
use crate::keyspace::{ShardId, ShardSet};
use crate::protocol::{Reply, glob_matches};
use hashbrown::HashMap;
use parking_lot::RwLockReadGuard;
use smallvec::SmallVec;
use std::sync::Arc;

/// Room for the lengths and line ends of two bulk strings.
const BODY_OVERHEAD_BYTES: usize = 48;

/// The three separate name spaces that a client can subscribe in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

/// The cores that have subscribers to a name, each with how many.
type Counts = SmallVec<[(ShardId, u32); 2]>;

/// Every name that has a subscriber, by topic.
#[derive(Default)]
pub struct Census([HashMap<Arc<[u8]>, Counts>; 3]);

impl Census {
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0[topic as usize].keys().map(|name| &**name)
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        let counts = self.0[topic as usize].get(name).into_iter().flatten();
        counts.map(|&(_, count)| count as usize).sum()
    }

    /// Returns the one copy of the name that all its subscribers share.
    fn add(&mut self, topic: Topic, name: &[u8], core: ShardId) -> Arc<[u8]> {
        let names = &mut self.0[topic as usize];
        let known = names.get_key_value(name).map(|(name, _)| Arc::clone(name));
        let name = known.unwrap_or_else(|| name.into());
        let counts = names.entry(Arc::clone(&name)).or_default();
        match counts.iter_mut().find(|(other, _)| *other == core) {
            Some((_, count)) => *count += 1,
            None => counts.push((core, 1)),
        }
        name
    }

    fn remove(&mut self, topic: Topic, name: &[u8], core: ShardId) {
        let names = &mut self.0[topic as usize];
        let counts = names.get_mut(name).expect("a subscription is counted");
        counts.retain(|(other, count)| {
            *count -= u32::from(*other == core);
            *count > 0
        });
        if counts.is_empty() {
            names.remove(name);
            shrink_if_sparse(names);
        }
    }

    /// The number of receivers, their cores, and the message, if it has any.
    pub(super) fn address(
        &self,
        topic: Topic,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<(usize, ShardSet, Content)> {
        let (mut receivers, mut cores, mut patterns) = (0, ShardSet::EMPTY, Vec::new());
        let mut add = |counts: &Counts| {
            for &(core, count) in counts {
                receivers += count as usize;
                cores |= core;
            }
        };
        self.0[topic as usize].get(channel).map(&mut add);
        if topic == Topic::Channel {
            for (pattern, counts) in &self.0[Topic::Pattern as usize] {
                if glob_matches(pattern, channel) {
                    add(counts);
                    patterns.push(Arc::clone(pattern));
                }
            }
        }
        if receivers == 0 {
            return None;
        }
        let mut body = Reply::default();
        let size = channel.len() + payload.len() + BODY_OVERHEAD_BYTES;
        body.buffer().reserve(size);
        body.bulk(channel);
        let channel_end = body.bytes().len() - b"\r\n".len();
        body.bulk(payload);
        let message = Message {
            topic,
            body: std::mem::take(body.buffer()),
            channel: channel_end - channel.len()..channel_end,
            patterns,
        };
        Some((receivers, cores, Content::Message(message)))
    }
}

/// Every PUBLISH walks the table of patterns, so it must not stay large once they have gone.
fn shrink_if_sparse<T>(names: &mut HashMap<Arc<[u8]>, T>) {
    if names.capacity() > 8 * (names.len() + 8) {
        names.shrink_to(2 * names.len());
    }
}

impl Shared {
    pub fn census(&self) -> RwLockReadGuard<'_, Census> {
        self.post.census.read()
    }
}

impl Call<'_> {
    /// The unit must hold every shard.
    pub fn subscribe(&mut self, topic: Topic, name: &[u8]) {
        let Self { core, session, .. } = self;
        core.settle_post();
        session.listener.get_or_insert_default();
        if !session.card.subscriptions.lock()[topic as usize].contains(name) {
            let name = core.shared.post.census.write().add(topic, name, core.id);
            session.card.subscriptions.lock()[topic as usize].insert(Arc::clone(&name));
            let subscribers = core.post.subscribers[topic as usize].entry(name);
            subscribers.or_default().insert(session.card.client);
            session.show_subscriptions();
        }
    }

    /// The unit must hold every shard.
    pub fn unsubscribe(&mut self, topic: Topic, name: &[u8]) {
        self.core.settle_post();
        self.core.end_subscription(self.session, topic, name);
    }
}

impl Core {
    /// Publishes when the running command, script, transaction or job ends. Its unit must hold a
    /// shard. Returns the number of receivers.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        let addressed = self.shared.census().address(topic, channel, payload);
        addressed.map_or(0, |(receivers, cores, content)| {
            self.write_letter(self.workspace.effects.notices.len(), cores, content);
            receivers
        })
    }

    /// Unsubscribes the clients of all cores from some shard channels, and tells them so.
    pub fn end_shard_subscriptions(&mut self, ends: impl Fn(&[u8]) -> bool) {
        let census = self.shared.census();
        let names = census.0[Topic::ShardChannel as usize].iter();
        let mut by_core = HashMap::<ShardId, Vec<Arc<[u8]>>>::new();
        for (name, counts) in names.filter(|(name, _)| ends(name)) {
            for &(core, _) in counts {
                by_core.entry(core).or_default().push(Arc::clone(name));
            }
        }
        for (core, names) in by_core {
            self.send_task(core, |core| {
                core.submit(Needs::reading(core.shared.cores()), move |core| {
                    core.settle_post();
                    names.iter().for_each(|name| core.dismiss_subscribers(name));
                });
            });
        }
    }

    fn dismiss_subscribers(&mut self, name: &[u8]) {
        let topic = Topic::ShardChannel;
        let subscribers = self.post.subscribers[topic as usize].get(name).cloned();
        for which in subscribers.into_iter().flatten() {
            let Some(mut session) = self.clients.get_mut(which).and_then(|it| it.session.take())
            else {
                continue;
            };
            self.end_subscription(&mut session, topic, name);
            let left = session.count_subscriptions(topic);
            self.clients
                .get_mut(which)
                .expect("it was just found")
                .session = Some(session);
            self.push_to(which, 0, |out| {
                out.push(3);
                out.bulk("sunsubscribe");
                out.bulk(name);
                out.count(left);
            });
        }
    }

    pub(super) fn end_subscription(&mut self, session: &mut Session, topic: Topic, name: &[u8]) {
        if !session.card.subscriptions.lock()[topic as usize].remove(name) {
            return;
        }
        self.shared.post.census.write().remove(topic, name, self.id);
        let names = &mut self.post.subscribers[topic as usize];
        let subscribers = names.get_mut(name).expect("a subscriber is listed");
        subscribers.remove(&session.card.client);
        if subscribers.is_empty() {
            names.remove(name);
            shrink_if_sparse(names);
        }
        session.show_subscriptions();
    }
}

impl Session {
    pub fn subscriptions(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        let names = self.card.subscriptions.lock();
        names[topic as usize].iter().cloned().collect()
    }

    pub fn count_subscriptions(&self, topic: Topic) -> usize {
        self.card.subscriptions.lock()[topic as usize].len()
    }

    pub fn is_subscribed(&self) -> bool {
        self.card.has(ClientFlags::PUBSUB)
    }

    fn show_subscriptions(&self) {
        let counts = Topic::ALL.map(|topic| self.count_subscriptions(topic) as u64);
        let status = &self.card.status;
        status.channels.set(counts[0]);
        status.patterns.set(counts[1]);
        status.shard_channels.set(counts[2]);
        self.card.set(ClientFlags::PUBSUB, counts != [0; 3]);
    }
}
