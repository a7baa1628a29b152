use super::deployment::Deployment;
use super::failover::ours;
use super::*;
use crate::tls::Certificates;

/// Waits until each of two sentinels describes the other with `flags`.
fn wait_for_peer_flags(clients: &mut [Client; 2], flags: &str) {
    for client in clients {
        let peer = format!(r#"[[... "flags", "{flags}", ...]]"#);
        client.wait_for("SENTINEL SENTINELS m", &peer);
    }
}

#[test]
fn a_server_is_down_until_the_sentinel_has_its_login_or_its_command_names() {
    for (config, remedy) in [
        (
            "requirepass other\nuser watcher on >secret &* +@all",
            "auth-user watcher auth-pass secret",
        ),
        ("rename-command PING KNOCK", "rename-command ping KNOCK"),
    ] {
        let master = Server::builder().config(config).start();
        let sentinel =
            sentinel(&(monitor(master.port(), 2) + "sentinel down-after-milliseconds m 500"));
        let mut client = sentinel.client();
        client.check(QUICK_PERIODS);
        wait_for_master_field(&mut client, "flags", "s_down,master...");
        client.call(format!("SENTINEL SET m {remedy}")).expect("OK");
        wait_for_master_field(&mut client, "flags", "master");
    }
}

#[test]
fn the_permissions_in_the_manual_are_enough_for_a_failover() {
    let mut manual = include_str!("../../../docs/sentinel.md").lines();
    let user = manual
        .find_map(|line| line.strip_prefix("ACL SETUSER "))
        .unwrap();
    let server = Server::builder().args(format!("--user {user}"));
    let login = "sentinel auth-user m sentinel\nsentinel auth-pass m secret";
    let mut deployment = Deployment::start(&server, ours(), 2, login);
    deployment.servers[0].kill();
    deployment.wait_until_follows(1, Deployment::PREFERRED);
    for server in &deployment.servers[1..] {
        server
            .client()
            .wait_for("CLIENT LIST", r#""... user=sentinel ...""#);
        server.client().check("ACL LOG => []");
    }
}

#[test]
fn sentinels_log_in_to_each_other_with_their_own_password_or_a_given_user() {
    let master = Server::start(1);
    let config =
        monitor(master.port(), 2) + "sentinel down-after-milliseconds m 500\nrequirepass shared";
    let mut sentinels = [sentinel(&config), sentinel(&config)];
    let log_in = |sentinel: &Server| {
        let mut client = sentinel.client();
        client.check("SENTINEL MASTERS => -NOAUTH Authentication required.\nAUTH shared => OK");
        client.check(QUICK_PERIODS);
        client
    };
    let mut clients = sentinels.each_ref().map(log_in);
    for client in &mut clients {
        client.wait_for("CLIENT LIST", r#""...-cmd ...""#);
    }
    for client in &mut clients {
        client.check("SENTINEL CONFIG SET sentinel-user peer sentinel-pass secret => OK");
    }
    wait_for_peer_flags(&mut clients, "s_down,sentinel");
    for client in &mut clients {
        client.check("ACL SETUSER peer on >secret &* +@all\nSENTINEL FLUSHCONFIG");
    }
    // The new user is in the file.
    sentinels.iter_mut().for_each(Server::restart);
    let mut clients = sentinels.each_ref().map(log_in);
    wait_for_peer_flags(&mut clients, "sentinel");
    clients[0].wait_for("CLIENT LIST", r#""... user=peer ...""#);
}

/// Only the test itself uses the plain ports.
#[test]
fn a_failover_runs_over_tls() {
    let (certificates, ports) = (Certificates::new(), [(); 6].map(|()| Port::reserve()));
    let [master_port, other_port, preferred_port, ..] = ports.each_ref().map(Port::number);
    let with_tls = |port| {
        let settings = certificates.settings("server", port) + " --tls-replication yes";
        Server::builder().args(settings)
    };
    let follow = format!("replicaof 127.0.0.1 {master_port}\n");
    let start = |port, config: &str| {
        let config = format!("repl-diskless-sync-delay 0\n{config}");
        with_tls(port).config(config).start()
    };
    let mut master = start(&ports[0], "");
    let other = start(&ports[1], &follow);
    let preferred = start(&ports[2], &(follow + "replica-priority 10"));
    let config = monitor(master_port, 2)
        + "sentinel down-after-milliseconds m 1500\nsentinel failover-timeout m 3000";
    let sentinels = [3, 4, 5].map(|at| as_sentinel(with_tls(&ports[at]), &config).start());
    let mut clients = sentinels.each_ref().map(Server::client);
    clients.iter_mut().for_each(|it| it.check(QUICK_PERIODS));
    for client in &mut clients {
        wait_for_master_field(client, "num-other-sentinels", 2);
        let both_synced =
            r#"[[... "master-link-status", "ok", ...], [... "master-link-status", "ok", ...]]"#;
        client.wait_for("SENTINEL REPLICAS m", both_synced);
    }
    master.kill();
    for client in &mut clients {
        wait_for_master_field(client, "port", preferred_port);
    }
    // A sentinel drops the clients of a server whose role it changes.
    let role = format!(r#"["master", ..., [["127.0.0.1", "{other_port}", ...]]]"#);
    wait_until("the other replica follows", || {
        let reply = preferred.client().try_call("ROLE");
        reply.is_ok_and(|reply| reply.matches(&role))
    });
    other.client().wait_for_info("master_port", preferred_port);
}
