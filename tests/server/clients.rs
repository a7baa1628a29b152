//! CLIENT, over the connections of every core.

use crate::support::*;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

type Line = BTreeMap<String, String>;

fn parse(line: &str) -> Line {
    let fields = line
        .split(' ')
        .map(|field| field.split_once('=').expect("name=value"));
    fields
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn line_of(asker: &mut Client, id: i64) -> Line {
    parse(
        asker
            .call(args!["CLIENT", "LIST", "ID", id])
            .text()
            .trim_end(),
    )
}

fn connect(server: &Server) -> (Client, i64) {
    let mut client = server.client();
    let id = client.call("CLIENT ID").int();
    (client, id)
}

#[test]
fn the_list_has_every_field_for_the_clients_of_every_core() {
    let names = "id addr laddr fd name age idle flags db sub psub ssub multi qbuf qbuf-free argv-mem \
        multi-mem rbs rbp obl oll omem tot-mem events cmd user redir resp lib-name lib-ver";
    at_1_and_4_threads(|server| {
        let mut asker = server.client();
        for (db, (mut client, id)) in Vec::from_iter((0..8).map(|db| (db, connect(server)))) {
            client.check(&format!(
                "HELLO 3 SETNAME n{db}\nSELECT {db}\nCLIENT NO-TOUCH ON\nCLIENT NO-EVICT ON\nCLIENT SETINFO LIB-VER 1.2\nGET a"
            ));
            let line = line_of(&mut asker, id);
            let shown = [
                "name", "db", "cmd", "resp", "flags", "multi", "user", "lib-ver",
            ]
            .map(|it| &*line[it]);
            assert_eq!(
                shown.join(" "),
                format!("n{db} {db} get 3 eT -1 default 1.2")
            );
            assert_eq!(
                line["addr"],
                client
                    .socket()
                    .local_addr()
                    .unwrap()
                    .as_socket()
                    .unwrap()
                    .to_string()
            );
            assert_eq!(line["laddr"], format!("127.0.0.1:{}", server.port()));
            client.check(r#"RESET
                CLIENT INFO => "id=... name= ... flags=N db=0 ... qbuf=26 ... cmd=client|info ... resp=2 ...\n""#);
        }
        for line in asker.call("CLIENT LIST").text().lines() {
            let found = line
                .split(' ')
                .map(|field| field.split('=').next().unwrap());
            assert!(found.eq(names.split_whitespace()), "{line}");
        }
        asker.check(
            r#"
            CLIENT LIST TYPE master => ""
            CLIENT LIST ID 99999    => ""
            CLIENT LIST TYPE x      => -ERR Unknown client type 'x'
            CLIENT LIST ID x        => -ERR Invalid client ID
            CLIENT LIST x           => -ERR syntax error
            CLIENT NO-TOUCH maybe   => -ERR syntax error
            "#,
        );
    });
}

#[test]
fn the_list_shows_input_and_output_that_are_stuck() {
    at_1_and_4_threads(|server| {
        let (mut asker, (mut client, id)) = (server.client(), connect(server));
        client.call(args!["SET", "a", vec![0_u8; 1 << 20]]);
        client.send_all(["GET a"; 32]);
        client.send_raw("*2\r\n$3\r\nGET");
        wait_until("the buffers show", || {
            let line = line_of(&mut asker, id);
            line["omem"].parse::<u64>().unwrap() > 1 << 20
                && line["qbuf"] == "11"
                && line["events"] == "rw"
        });
        (0..32).for_each(|_| drop(client.read()));
        wait_until("the output has left", || {
            line_of(&mut asker, id)["omem"] == "0"
        });
    });
}

#[test]
fn a_busy_client_gives_back_the_buffer_of_one_large_request() {
    at_1_and_4_threads(|server| {
        let (mut client, id) = connect(server);
        client.call(format!("EXISTS{}", " some-key".repeat(100_000)));
        wait_until("the buffer is freed", || {
            line_of(&mut client, id)["tot-mem"].parse::<u64>().unwrap() < 20_000
        });
    });
}

#[test]
fn a_killed_client_is_gone_when_kill_replies() {
    at_1_and_4_threads(|server| {
        let mut killer = server.client();
        for _ in 0..8 {
            let (mut victim, id) = connect(server);
            victim.send("BLPOP a 0");
            killer.wait_for_info("blocked_clients", 1);
            let replies = killer.pipeline([
                &*format!("CLIENT KILL ID {id}"),
                "RPUSH a job",
                &format!("CLIENT LIST ID {id}"),
                "LPOP a",
            ]);
            Value::Array(replies).expect(r#"[1, 1, "", "job"]"#);
            victim.expect_closed();
        }
        let (mut victim, id) = connect(server);
        let address = &line_of(&mut killer, id)["addr"];
        killer.check(&format!(
            "
            CLIENT KILL ID {id} TYPE pubsub => 0
            CLIENT KILL {address}           => OK
            CLIENT KILL {address}           => -ERR No such client
            CLIENT KILL ID 0                => -ERR client-id should be greater than 0
            CLIENT KILL ID 1 x              => -ERR syntax error
            CLIENT KILL USER nobody         => -ERR No such user 'nobody'
            CLIENT KILL SKIPME maybe        => -ERR syntax error
            CLIENT KILL USER default        => 0
            CLIENT KILL SKIPME no LADDR 127.0.0.1:{} => 1
            ",
            server.port()
        ));
        victim.expect_closed();
        killer.expect_closed();
    });
}

#[test]
fn unblock_ends_a_wait_on_any_core() {
    at_1_and_4_threads(|server| {
        let mut asker = server.client();
        for (mut client, id) in Vec::from_iter((0..4).map(|_| connect(server))) {
            for (reason, reply) in [
                ("TIMEOUT", "nil-array"),
                ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            ] {
                client.send("BLPOP a b 0");
                wait_until("it is blocked", || line_of(&mut asker, id)["flags"] == "b");
                let unblock = format!("CLIENT UNBLOCK {id} {reason}");
                Value::Array(asker.pipeline([&*unblock, &unblock, "RPUSH a job", "LPOP a"]))
                    .expect(r#"[1, 0, 1, "job"]"#);
                client.expect(reply);
            }
        }
        asker.check("CLIENT UNBLOCK 1 x => -ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    });
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.send_all([
            "CLIENT REPLY SKIP",
            "INCR a",
            "INCR a",
            "CLIENT REPLY OFF",
            "NOPE",
        ]);
        client.expect("2");
        client.send_all(["INCR b", "CLIENT REPLY SKIP", "BLPOP c 0.01", "INCR b"]);
        client.check("CLIENT REPLY ON => OK\nINCR b => 3");
        client.send_all(["CLIENT REPLY SKIP", "BLPOP c 0.01", "BLPOP c 0.01"]);
        client.check("=> nil-array\nPING => PONG");
        client.send("CLIENT REPLY OFF");
        client.check("RESET => RESET");
    });
}

#[test]
fn a_write_pause_holds_writes_and_expiry_and_nothing_else() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("SET a 0\nSET brief 1 PX 500\nCLIENT PAUSE 600000 WRITE\nCLIENT PAUSE 1 WRITE");
        let mut writers = Vec::from_iter((0..4).map(|_| server.client()));
        for writer in &mut writers {
            writer.send_all(["GET a", "INCR a", "PING"]);
            writer.expect(r#""0""#);
        }
        admin.wait_for_info("blocked_clients", 4);
        admin.wait_for("GET brief", "nil");
        admin.check("GET a => \"0\"\nDBSIZE => 2\nSET a => -ERR wrong number ...");
        writers.pop();
        admin.wait_for_info("blocked_clients", 3);
        admin.check("CLIENT UNPAUSE => OK");
        writers
            .iter_mut()
            .for_each(|writer| writer.check("=> 1..=3\n=> PONG"));
        admin.wait_for("DBSIZE", "1");
    });
}

#[test]
fn a_write_pause_holds_a_transaction_or_script_only_if_it_may_write() {
    at_1_and_4_threads(|server| {
        let [mut admin, mut transaction, mut script] = [(); 3].map(|()| server.client());
        transaction.check("MULTI\nINCR a");
        admin.check(
            r##"
            CLIENT PAUSE 600000 WRITE
            MULTI
            EVAL "#!lua flags=no-writes\nreturn 1" 0
            GET a
            EXEC => [1, nil]
            "##,
        );
        transaction.send("EXEC");
        script.send("EVAL 'return 2' 0");
        admin.wait_for_info("blocked_clients", 2);
        admin.check("CLIENT UNPAUSE");
        transaction.expect("[1]");
        script.expect("2");
    });
}

#[test]
fn a_full_pause_lasts_its_time_and_is_not_narrowed() {
    at_1_and_4_threads(|server| {
        let (mut admin, mut other) = (server.client(), server.client());
        admin.check(
            "
            CLIENT PAUSE -1  => -ERR timeout is negative
            CLIENT PAUSE 1 x => -ERR CLIENT PAUSE mode must be WRITE or ALL
            ",
        );
        let start = Instant::now();
        admin.check("CLIENT PAUSE 300 WRITE\nCLIENT PAUSE 1 ALL");
        other.check("PING => PONG");
        assert!(start.elapsed() >= Duration::from_millis(300));
    });
}

#[test]
fn nothing_is_written_once_a_pause_has_replied() {
    let server = Server::start(4);
    let mut admin = server.client();
    let mut writers = Vec::from_iter((0..4).map(|_| server.client()));
    for _ in 0..10 {
        for writer in &mut writers {
            writer.send_all(["INCR a", "INCR b", "INCR c", "INCR d"].repeat(100));
        }
        admin.check("CLIENT PAUSE 600000 WRITE");
        let at_first = admin.call("MGET a b c d");
        (0..10).for_each(|_| assert_eq!(admin.call("MGET a b c d"), at_first));
        admin.check("CLIENT UNPAUSE");
    }
    admin.wait_for("MGET a d", r#"["4000", "4000"]"#);
}

#[test]
fn timeout_closes_idle_clients_but_not_blocked_ones_or_monitors() {
    let server = Server::builder().args("--timeout 1").start();
    let [mut blocked, mut monitor] = [(); 2].map(|()| server.client());
    blocked.send("BLPOP a 0");
    monitor.check("MONITOR");
    let (start, mut idle) = (Instant::now(), server.client());
    idle.expect_closed();
    assert!(start.elapsed() >= Duration::from_millis(900));
    server
        .client()
        .check("RPUSH a job\nCLIENT LIST => ... flags=O ...");
    blocked.expect(r#"["a", "job"]"#);
}

#[test]
fn a_pause_holds_a_write_that_was_read_before_it_began() {
    at_1_and_4_threads(|server| {
        let (mut admin, mut writer) = (server.client(), server.client());
        admin.check("MULTI\nCLIENT PAUSE 100000 WRITE\nGET a");
        writer.check("PING => PONG");
        // Both need all cores halted, so one waits for the other.
        server.freeze();
        admin.send("EXEC");
        writer.send_raw("SET a 1\r\nCONFIG SET hz 10\r\n");
        server.thaw();
        let at_the_start = admin.read();
        assert_eq!(admin.call("GET a"), at_the_start.items()[1]);
        admin.check("CLIENT UNPAUSE => OK");
        writer.check("=> OK\n=> OK\nGET a => \"1\"");
    });
}

#[test]
fn a_pause_does_not_hold_the_refusal_of_a_stranger() {
    let builder = Server::builder().args("--requirepass secret");
    builder.at_1_and_4_threads(|server| {
        let (mut admin, mut stranger) = (server.client(), server.client());
        admin.check("AUTH secret => OK\nCLIENT PAUSE 100000 WRITE => OK");
        stranger.check("SET a 1 => -NOAUTH Authentication required.");
        admin.check("CLIENT UNPAUSE => OK");
    });
}

#[test]
fn a_write_pause_on_a_replica_holds_its_master_s_writes_to_any_database() {
    let master = Server::builder()
        .args("--repl-diskless-sync-delay 0")
        .start();
    let follower = Server::builder().args(args!["--replicaof", "127.0.0.1", master.port()]);
    follower.at_1_and_4_threads(|replica| {
        let (mut writer, mut reader) = (master.client(), replica.client());
        reader.wait_for_info("master_link_status", "up");
        writer.check("FLUSHALL \n SET a 1 \n WAIT 1 0 => 1");
        reader.check("CLIENT PAUSE 100000 WRITE => OK \n SELECT 3");
        writer.check("SELECT 3 \n SET a 2 \n WAIT 1 200 => 0");
        reader.check("GET a => nil \n CLIENT UNPAUSE => OK");
        reader.wait_for("GET a", "\"2\"");
    });
}
