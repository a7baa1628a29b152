use super::deployment::Deployment;
use super::*;
use std::fs;

fn vote(port: u16, epoch: u64, candidate: &str) -> String {
    format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} {epoch} {candidate}")
}

#[test]
fn a_sentinel_needs_a_valid_file() {
    let message = Server::builder().args("--sentinel").fail_to_start();
    assert!(message.contains("needs a config file"), "{message}");
    let message = as_sentinel(Server::builder(), "\nsentinel auth-pass x secret").fail_to_start();
    assert!(
        message.contains("redis.conf:2: No such master"),
        "{message}"
    );
    assert!(!message.contains("secret"));
}

#[test]
fn a_sentinel_neither_loads_nor_saves_data() {
    let program = Server::builder()
        .server_default("save")
        .file("dump.rdb", "not ours");
    let mut sentinel = as_sentinel(program, "appendonly yes").start();
    sentinel.stop();
    assert_eq!(fs::read_dir(sentinel.dir()).unwrap().count(), 1);
    assert_eq!(
        fs::read(sentinel.dir().join("dump.rdb")).unwrap(),
        b"not ours"
    );
}

#[test]
fn a_vote_and_the_id_survive_kill_9() {
    let nobody = Port::reserve();
    let port = nobody.number();
    let mut sentinel = sentinel(&monitor(port, 2));
    let id = sentinel.client().call("SENTINEL MYID");
    sentinel
        .client()
        .call(vote(port, 7, "a"))
        .expect(r#"[0, "a", 7]"#);
    sentinel.kill();
    sentinel.restart();
    let mut client = sentinel.client();
    client.call(vote(port, 7, "b")).expect(r#"[0, "*", 7]"#);
    client.call(vote(port, 8, "b")).expect(r#"[0, "b", 8]"#);
    assert_eq!(client.call("SENTINEL MYID"), id);
}

#[test]
fn no_vote_is_sent_while_the_file_cannot_be_written() {
    let nobody = Port::reserve();
    let port = nobody.number();
    let sentinel = sentinel(&monitor(port, 2));
    let mut client = sentinel.client();
    fs::remove_file(sentinel.config_path()).unwrap();
    fs::create_dir(sentinel.config_path()).unwrap();
    client.call(vote(port, 7, "a")).expect(r#"[0, "*", 0]"#);
    client.check("SENTINEL FLUSHCONFIG => -ERR Failed to save config file. Check server logs.");
    fs::remove_dir(sentinel.config_path()).unwrap();
    client.call(vote(port, 7, "b")).expect(r#"[0, "a", 7]"#);
    assert!(
        fs::read_to_string(sentinel.config_path())
            .unwrap()
            .contains("leader-epoch m 7\n")
    );
}

#[test]
fn comments_stay_with_their_lines_and_a_clients_text_stays_text() {
    let nobody = Port::reserve();
    let port = nobody.number();
    let kept = format!(
        "# patience\nsentinel failover-timeout m 5\n# the master\n{}",
        monitor(port, 2)
    );
    let mut sentinel = sentinel(&kept);
    sentinel.client().check(&format!(
        r#"
        SENTINEL CONFIG SET sentinel-pass "x\nport 1 \"\xff" loglevel verbose => OK
        SENTINEL MONITOR "two 'words" 127.0.0.1 {port} 1                      => OK
        "#
    ));
    sentinel.restart();
    sentinel.client().check(
        r#"
        SENTINEL CONFIG GET sentinel-pass loglevel => ["sentinel-pass", "x\nport 1 \"\xff", "loglevel", "verbose"]
        ROLE => ["sentinel", ["m", "two 'words"]]
        "#,
    );
    let file = fs::read_to_string(sentinel.config_path()).unwrap();
    assert!(file.starts_with(&kept), "{file}");
}

#[test]
fn a_master_named_outside_the_main_file_keeps_its_saved_address() {
    let ports = [(); 3].map(|()| Port::reserve());
    let [old, new, peer] = ports.each_ref().map(Port::number);
    let lines = monitor(old, 2) + "sentinel rename-command m PING KNOCK\n";
    let included = as_sentinel(Server::builder().file("masters", lines), "include masters");
    let given = as_sentinel(Server::builder(), "").args(format!("monitor m 127.0.0.1 {old} 2"));
    for program in [included, given] {
        let mut sentinel = program.start();
        sentinel.client().check(&format!(
            "PUBLISH __sentinel__:hello 127.0.0.1,{peer},a,1,m,127.0.0.1,{new},1 => 1
             SENTINEL FLUSHCONFIG => OK"
        ));
        sentinel.restart();
        let master = sentinel.client().call("SENTINEL MASTER m");
        assert_eq!(master.field("port").text(), new.to_string());
    }
    let twice = as_sentinel(Server::builder(), &monitor(old, 2).repeat(2));
    assert!(twice.fail_to_start().contains("Duplicate master name"));
}

#[test]
fn the_file_still_loads_after_host_names_are_turned_off() {
    let nobody = Port::reserve();
    let config = monitor(nobody.number(), 2).replace("127.0.0.1", "localhost");
    let mut sentinel = sentinel(&(config + "sentinel resolve-hostnames yes"));
    let address = sentinel.client().call("SENTINEL GET-MASTER-ADDR-BY-NAME m");
    sentinel
        .client()
        .check("SENTINEL CONFIG SET resolve-hostnames no => OK");
    sentinel.restart();
    let mut client = sentinel.client();
    assert_eq!(client.call("SENTINEL GET-MASTER-ADDR-BY-NAME m"), address);
}

#[test]
#[ignore = "needs a stock server"]
fn ours_and_stock_sentinels_load_each_others_files() {
    let server = Server::stock(Stock::Redis70);
    let mut deployment = Deployment::start(&server, Stock::ALL.map(Server::stock), 2, "");
    deployment.sentinels[0]
        .client()
        .check("SENTINEL FAILOVER m => OK");
    deployment.wait_for_master(Deployment::PREFERRED, 3);
    let master = deployment.servers[Deployment::PREFERRED].port();
    let ids = deployment
        .sentinels
        .each_ref()
        .map(|it| it.client().call("SENTINEL MYID"));
    // With nobody left to ask, all that a sentinel knows comes from its file.
    deployment.sentinels.iter_mut().for_each(Server::stop);
    deployment.servers.iter_mut().for_each(Server::kill);
    for ((stock, id), program) in deployment.sentinels.iter().zip(ids).zip(Stock::ALL) {
        let mut file = fs::read_to_string(stock.config_path()).unwrap();
        for program in [Server::builder(), Server::stock(program)] {
            let sentinel = as_sentinel(program.server_default("threads"), &file).start();
            let mut client = sentinel.client();
            assert_eq!(client.call("SENTINEL MYID"), id);
            client.check(&format!(
                r#"
                SENTINEL MASTER m => [... "port", "{master}", ... "config-epoch", "1", "num-slaves", "2", "num-other-sentinels", "2", ...]
                SENTINEL FLUSHCONFIG => OK
                "#
            ));
            file = fs::read_to_string(sentinel.config_path()).unwrap();
        }
    }
}
