//! A master, two replicas and three sentinels.

use super::*;

pub struct Deployment {
    /// The master, a replica, and a replica with a better priority.
    pub servers: [Server; 3],
    pub sentinels: [Server; 3],
}

impl Deployment {
    pub const PREFERRED: usize = 2;

    /// Returns once every sentinel knows all the others and both replicas.
    pub fn start(server: &Builder, sentinels: [Builder; 3], quorum: usize, config: &str) -> Self {
        let servers = replicated(server);
        let config = monitor(servers[0].port(), quorum)
            + "sentinel down-after-milliseconds m 1500\nsentinel failover-timeout m 3000\n"
            + config;
        let sentinels = sentinels.map(|program| as_sentinel(program, &config).start());
        for sentinel in &sentinels {
            sentinel.client().check(QUICK_PERIODS);
        }
        for sentinel in &sentinels {
            let mut client = sentinel.client();
            wait_for_master_field(&mut client, "num-other-sentinels", 2);
            let both_synced =
                r#"[[... "master-link-status", "ok", ...], [... "master-link-status", "ok", ...]]"#;
            client.wait_for("SENTINEL REPLICAS m", both_synced);
        }
        Self { servers, sentinels }
    }

    /// Waits until the first `sentinels` all name server `index` as the master.
    #[track_caller]
    pub fn wait_for_master(&self, index: usize, sentinels: usize) {
        for sentinel in &self.sentinels[..sentinels] {
            wait_for_master_field(&mut sentinel.client(), "port", self.servers[index].port());
        }
    }

    #[track_caller]
    pub fn wait_until_follows(&self, replica: usize, master: usize) {
        let port = self.servers[master].port();
        let role = format!(r#"["slave", "127.0.0.1", {port}, "connected", ...]"#);
        // A sentinel drops the clients of a server whose role it changes.
        wait_until("the replica follows the new master", || {
            let reply = self.servers[replica].client().try_call("ROLE");
            reply.is_ok_and(|reply| reply.matches(&role))
        });
    }
}

/// A master and two replicas that have synced, the second with the better priority.
pub fn replicated(server: &Builder) -> [Server; 3] {
    let start = |config: &str| {
        let config = format!("repl-diskless-sync-delay 0\n{config}");
        server.clone().config(config).start()
    };
    let master = start("");
    let follow = format!("replicaof 127.0.0.1 {}\n", master.port());
    let replicas = [
        start(&follow),
        start(&(follow.clone() + "replica-priority 10\n")),
    ];
    for replica in &replicas {
        replica.client().wait_for_info("master_link_status", "up");
    }
    let [first, second] = replicas;
    [master, first, second]
}
