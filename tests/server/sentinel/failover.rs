use super::deployment::{Deployment, replicated};
use super::*;

const PREFERRED: usize = Deployment::PREFERRED;

#[derive(Clone, Copy)]
pub enum Fault {
    Kill,
    Freeze,
}

pub fn ours() -> [Builder; 3] {
    [(); 3].map(|()| Server::builder())
}

fn stock_server() -> Builder {
    Server::stock(Stock::Redis70)
}

/// redis-py's Sentinel client, writing until it is dropped.
fn start_writer(deployment: &Deployment) -> Process {
    let mut python = std::process::Command::new("python3");
    python.env("PYTHONPATH", stock_program("redis-py"));
    python.args(["-c", include_str!("writer.py")]);
    python.args(deployment.sentinels.iter().map(|it| it.port().to_string()));
    Process::spawn(python)
}

fn counter(server: &Server) -> u64 {
    match server.client().try_call("GET counter") {
        Ok(value @ Value::Bulk(_)) => value.text().parse().unwrap(),
        _ => 0,
    }
}

pub fn survives(fault: Fault, server: &Builder, sentinels: [Builder; 3], quorum: usize) {
    let mut deployment = Deployment::start(server, sentinels, quorum, "");
    let _writer = start_writer(&deployment);
    wait_until("a write is replicated", || {
        counter(&deployment.servers[PREFERRED]) > 0
    });
    match fault {
        Fault::Kill => deployment.servers[0].kill(),
        Fault::Freeze => deployment.servers[0].freeze(),
    }
    deployment.wait_for_master(PREFERRED, 3);
    deployment.wait_until_follows(1, PREFERRED);
    let before = counter(&deployment.servers[PREFERRED]);
    wait_until("the client writes again", || {
        counter(&deployment.servers[1]) > before
    });

    match fault {
        Fault::Kill => deployment.servers[0].restart(),
        Fault::Freeze => deployment.servers[0].thaw(),
    }
    deployment.wait_until_follows(0, PREFERRED);
    let before = counter(&deployment.servers[PREFERRED]);
    wait_until("the old master gets new writes", || {
        counter(&deployment.servers[0]) > before
    });
}

#[test]
#[ignore = "needs a stock server"]
fn three_of_ours_replace_a_stock_master() {
    survives(Fault::Kill, &stock_server(), ours(), 2);
    survives(Fault::Freeze, &Server::stock(Stock::Valkey91), ours(), 2);
}

#[test]
#[ignore = "needs a stock server"]
fn two_of_ours_and_a_stock_sentinel_make_a_quorum_of_three() {
    for (stock, fault) in Stock::ALL
        .into_iter()
        .zip([Fault::Kill, Fault::Freeze, Fault::Kill])
    {
        let sentinels = [Server::builder(), Server::builder(), Server::stock(stock)];
        survives(fault, &stock_server(), sentinels, 3);
    }
}

/// Only the one whose quorum can be met stands, so each kind gets to lead.
#[test]
#[ignore = "needs a stock server"]
fn ours_and_stock_sentinels_elect_and_follow_each_other() {
    for leader in [0, 2] {
        let sentinels = [Server::builder(), Server::builder(), stock_server()];
        let mut deployment = Deployment::start(&stock_server(), sentinels, 9, "");
        deployment.sentinels[leader]
            .client()
            .check("SENTINEL SET m quorum 3");
        deployment.servers[0].kill();
        deployment.wait_for_master(PREFERRED, 3);
        deployment.sentinels[leader].wait_for_log("+elected-leader");
    }
}

#[test]
#[ignore = "needs a stock server"]
fn the_leader_publishes_each_step() {
    let [mut master, other, preferred] = replicated(&stock_server());
    let sentinel =
        sentinel(&(monitor(master.port(), 1) + "sentinel down-after-milliseconds m 1000"));
    let mut client = sentinel.client();
    client.check(QUICK_PERIODS);
    wait_for_master_field(&mut client, "num-slaves", 2);
    let id = client.call("SENTINEL MYID").text();
    let mut events = subscribe(&sentinel);
    master.kill();

    let (old, new) = (master.port(), preferred.port());
    let master = format!("master m 127.0.0.1 {old}");
    let [other, preferred] = [other.port(), new]
        .map(|port| format!("slave 127.0.0.1:{port} 127.0.0.1 {port} @ m 127.0.0.1 {old}"));
    for (channel, text) in [
        ("+sdown", &master),
        ("+odown", &format!("{master} #quorum 1/1")),
        ("+new-epoch", &"1".to_owned()),
        ("+try-failover", &master),
        ("+vote-for-leader", &format!("{id} 1")),
        ("+elected-leader", &master),
        ("+failover-state-select-slave", &master),
        ("+selected-slave", &preferred),
        ("+failover-state-send-slaveof-noone", &preferred),
        ("+failover-state-wait-promotion", &preferred),
        ("+promoted-slave", &preferred),
        ("+failover-state-reconf-slaves", &master),
        ("+slave-reconf-sent", &other),
        ("+slave-reconf-inprog", &other),
        ("+slave-reconf-done", &other),
        ("+failover-end", &master),
        (
            "+switch-master",
            &format!("m 127.0.0.1 {old} 127.0.0.1 {new}"),
        ),
    ] {
        assert_eq!(next_event(&mut events, channel), *text, "{channel}");
    }
}

#[test]
#[ignore = "needs a stock server"]
fn one_sentinel_of_three_cannot_fail_over_until_another_returns() {
    let mut deployment = Deployment::start(
        &stock_server(),
        ours(),
        1,
        "sentinel failover-timeout m 1000",
    );
    deployment.sentinels[1].kill();
    deployment.sentinels[2].kill();
    deployment.servers[0].kill();
    deployment.sentinels[0].wait_for_log("-failover-abort-not-elected");
    deployment.sentinels[0].client().check(
        "SENTINEL CKQUORUM m => -NOQUORUM 1 usable Sentinels. Not enough available Sentinels to reach the majority and authorize a failover",
    );
    assert_eq!(deployment.servers[PREFERRED].client().info("role"), "slave");
    deployment.sentinels[1].restart();
    deployment.wait_for_master(PREFERRED, 2);
    deployment.sentinels[2].restart();
    deployment.wait_for_master(PREFERRED, 3);
}

#[test]
#[ignore = "needs a stock server"]
fn masters_that_fail_together_are_all_replaced() {
    let mut deployment = Deployment::start(&stock_server(), ours(), 2, "");
    let mut second = replicated(&stock_server());
    for sentinel in &deployment.sentinels {
        sentinel.client().check(&format!(
            "SENTINEL MONITOR n 127.0.0.1 {} 2
             SENTINEL SET n down-after-milliseconds 1500 failover-timeout 3000",
            second[0].port()
        ));
    }
    for sentinel in &deployment.sentinels {
        let counts = r#"[... "num-slaves", "2", "num-other-sentinels", "2", ...]"#;
        sentinel.client().wait_for("SENTINEL MASTER n", counts);
    }
    deployment.servers[0].kill();
    second[0].kill();
    deployment.wait_for_master(PREFERRED, 3);
    let address = format!(r#"["127.0.0.1", "{}"]"#, second[PREFERRED].port());
    for sentinel in &deployment.sentinels {
        sentinel
            .client()
            .wait_for("SENTINEL GET-MASTER-ADDR-BY-NAME n", &address);
    }
}

#[test]
#[ignore = "needs a stock server"]
fn an_operator_can_force_a_failover_between_servers_known_by_name() {
    let server = stock_server().args("--replica-announce-ip localhost");
    let config = "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel announce-ip localhost";
    let deployment = Deployment::start(&server, ours(), 2, config);
    deployment.sentinels[0].client().check(
        r#"SENTINEL SENTINELS m => [["name", ..., "ip", "localhost", ...]]
           SENTINEL FAILOVER m => OK"#,
    );
    deployment.wait_for_master(PREFERRED, 3);
    wait_for_master_field(&mut deployment.sentinels[1].client(), "ip", "localhost");
}

#[test]
fn a_sentinel_that_was_frozen_is_in_tilt_for_a_while() {
    let nobody = Port::reserve();
    let mut sentinel = sentinel(&monitor(nobody.number(), 1));
    let mut client = sentinel.client();
    client.check("SENTINEL DEBUG tilt-trigger 300 tilt-period 500");
    let mut events = subscribe(&sentinel);
    sentinel.freeze();
    let frozen_at = std::time::Instant::now();
    wait_until("the trigger has passed", || {
        frozen_at.elapsed().as_millis() > 400
    });
    sentinel.thaw();
    assert_eq!(next_event(&mut events, "+tilt"), "#tilt mode entered");
    assert_eq!(next_event(&mut events, "-tilt"), "#tilt mode exited");
}
