use super::deployment::Deployment;
use super::failover::ours;
use super::*;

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
