//! MONITOR's feed.
//!
//! While any client monitors, every run is gathered on all shards. Commands then run one at a time,
//! and each adds its line to the monitors' queues, which are therefore in the one order.

use super::redaction::redacted;
use super::{Attempt, Card, ClientFlags, Command, Core, Needs, Policy, Rank, Session};
use crate::commands::Flags;
use crate::protocol::{Error, quote};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::SystemTime;

pub struct Monitor {
    card: Arc<Card>,
    /// Not empty only while a task that will take them is on its way to the client's core.
    lines: Mutex<Vec<u8>>,
}

impl Core {
    /// It needs an exclusive unit.
    pub fn start_monitoring(&mut self, card: &Arc<Card>) {
        card.set(ClientFlags::MONITOR, true);
        let monitor = Arc::new(Monitor {
            card: Arc::clone(card),
            lines: Mutex::default(),
        });
        self.change_policy(|policy| {
            policy.monitors.retain(|other| other.card.id != card.id);
            policy.monitors.push(monitor);
            policy.guards.set(Rank::Monitoring, keep_from_keys);
        });
    }

    /// The client hears no more from now on, and a later unit takes it out of the policy.
    pub fn stop_monitoring(&mut self, card: &Card) {
        if card.has(ClientFlags::MONITOR) {
            card.set(ClientFlags::MONITOR, false);
            self.submit(Needs::EXCLUSIVE, |core| core.change_policy(drop_former));
        }
    }

    #[cold]
    pub(super) fn feed_monitors(&mut self, session: &Session, command: &Command, words: &[&[u8]]) {
        if self.policy.monitors.is_empty()
            || command.has(Flags::ADMIN)
            || session.card.is_internal()
        {
            return;
        }
        let line = describe(session, &redacted(command, words));
        for monitor in self.policy.monitors.clone() {
            let mut lines = monitor.lines.lock();
            let is_first = lines.is_empty();
            lines.extend_from_slice(line.as_bytes());
            drop(lines);
            if is_first {
                self.send_task(monitor.card.core, move |core| core.deliver_lines(&monitor));
            }
        }
    }

    fn deliver_lines(&mut self, monitor: &Monitor) {
        let (card, lines) = (&monitor.card, std::mem::take(&mut *monitor.lines.lock()));
        let client = self.clients.get_mut(card.client);
        if let Some(client) = client.filter(|_| card.has(ClientFlags::MONITOR)) {
            client.output.raw(&lines);
            self.attend(card.client);
        }
    }
}

fn drop_former(policy: &mut Policy) {
    let monitors = &mut policy.monitors;
    monitors.retain(|monitor| monitor.card.has(ClientFlags::MONITOR));
    if monitors.is_empty() {
        policy.guards.clear(Rank::Monitoring);
    }
}

/// To Redis a monitor is a kind of replica, and its error says so.
fn keep_from_keys(attempt: &Attempt) -> Result<(), Error> {
    let uses_keys = Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE;
    if attempt.session.card.has(ClientFlags::MONITOR) && attempt.command.has(uses_keys) {
        return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

fn describe(session: &Session, words: &[&[u8]]) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let peer = &session.card.peer;
    let source = match peer.address.strip_suffix(":0") {
        _ if session.caller.in_script => "lua".to_owned(),
        Some(path) if peer.is_unix => format!("unix:{path}"),
        _ => peer.address.clone(),
    };
    let words = Vec::from_iter(words.iter().map(|word| quote(word))).join(" ");
    let (seconds, micros, db) = (now.as_secs(), now.subsec_micros(), session.caller.db);
    format!("+{seconds}.{micros:06} [{db} {source}] {words}\r\n")
}
