//! As much of a Redis server as a sentinel can see.

use super::network::Node;
use super::world::{PORT, host_of};
use crate::sentinel::machine::Millis;

pub struct DataServer {
    /// `None` for a master. It survives a restart, as after CONFIG REWRITE.
    pub upstream: Option<Node>,
    /// `None` while it replicates.
    pub link_down_since: Option<Millis>,
    /// When its sync with a new master can be complete.
    pub synced_at: Millis,
    pub run_id: String,
    pub priority: u32,
    pub offset: u64,
    pub ping_reply: &'static str,
    /// Connections.
    pub subscribers: Vec<usize>,
}

impl DataServer {
    pub fn new(node: Node, upstream: Option<Node>) -> Self {
        Self {
            upstream,
            link_down_since: None,
            synced_at: 0,
            run_id: format!("{node:040}"),
            priority: 100,
            offset: 0,
            ping_reply: "+PONG\r\n",
            subscribers: Vec::new(),
        }
    }

    pub fn info(&self, now: Millis, replicas: impl Iterator<Item = String>) -> String {
        let mut text = format!("run_id:{}\r\n", self.run_id);
        let Some(upstream) = self.upstream else {
            let line = |(n, host)| format!("slave{n}:ip={host},port={PORT},state=online\r\n");
            return text + "role:master\r\n" + &replicas.enumerate().map(line).collect::<String>();
        };
        text += &format!(
            "role:slave\r\nmaster_host:{}\r\nmaster_port:{PORT}\r\n",
            host_of(upstream)
        );
        text += &match self.link_down_since {
            None => "master_link_status:up\r\n".to_owned(),
            Some(then) => {
                let seconds = (now - then) / 1000;
                format!("master_link_status:down\r\nmaster_link_down_since_seconds:{seconds}\r\n")
            }
        };
        text + &format!(
            "slave_repl_offset:{}\r\nslave_priority:{}\r\n",
            self.offset, self.priority
        )
    }
}
