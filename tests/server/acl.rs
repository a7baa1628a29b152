//! Passwords, users and their permissions, and renamed commands.

use crate::support::*;
use std::fs;

/// Enough connections to have one on each core.
fn logged_in(server: &Server, user: &str) -> [Client; 4] {
    [(); 4].map(|()| {
        let mut client = server.client();
        client.call(args!["AUTH", user, "pw"]).expect("OK");
        client
    })
}

fn newest_denial(admin: &mut Client) -> String {
    let log = admin.call("ACL LOG 1");
    let fields = ["reason", "context", "object", "username"];
    fields
        .map(|name| log.items()[0].field(name).text())
        .join(" ")
}

#[test]
fn requirepass_admits_only_those_who_know_it() {
    let builder = Server::builder().args("--requirepass secret");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            r#"
            SET a 1                  => -NOAUTH Authentication required.
            MULTI                    => -NOAUTH Authentication required.
            HELLO 3                  => -NOAUTH HELLO must be called ...
            AUTH wrong               => -WRONGPASS ...
            HELLO 3 AUTH default no  => -WRONGPASS ...
            AUTH a b c               => -ERR syntax error
            AUTH secret              => OK
            AUTH wrong               => -WRONGPASS ...
            MSET a 1 b 2             => OK
            RESET                    => RESET
            GET a                    => -NOAUTH Authentication required.
            "#,
        );
        let hello = client.call("HELLO 3 AUTH default secret SETNAME me");
        hello.field("proto").expect("3");
        assert_eq!(client.info_number("acl_access_denied_auth"), 3);
        assert_eq!(newest_denial(&mut client), "auth toplevel AUTH default");
        client.check(
            r#"
            CONFIG SET requirepass other => OK
            GET a                        => "1"
            CONFIG RESETSTAT             => OK
            "#,
        );
        assert_eq!(client.info_number("acl_access_denied_auth"), 0);
        server.client().check("AUTH secret => -WRONGPASS ...");
        client.check(r#"CONFIG SET requirepass "" => OK"#);
        server.client().check(
            r#"
            GET a      => "1"
            AUTH other => -ERR AUTH <password> called without any password ...
            "#,
        );
    });
}

#[test]
fn a_stranger_can_make_the_server_hold_little() {
    let builder = Server::builder().args("--requirepass secret");
    builder.at_1_and_4_threads(|server| {
        for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
            let mut client = server.client();
            client.send_raw(request);
            client.expect(&format!(
                "-ERR Protocol error: unauthenticated {what} length"
            ));
            client.expect_closed();
        }
        let large = "x".repeat(100_000);
        let replies =
            (server.client()).pipeline([args!["AUTH", "secret"], args!["SET", "a", &large]]);
        replies.iter().for_each(|reply| reply.expect("OK"));

        let (mut deaf, requests) = (server.client(), "GET a\r\n".repeat(10_000));
        wait_until("a client that never reads is closed", || {
            deaf.try_send_raw(&requests).is_err()
        });
    });
}

#[test]
fn commands_keys_and_selectors_are_enforced() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check(
            r#"
            ACL SETUSER u on >pw +@string +acl|whoami -append ~a ~b %R~c "(+lpush %W~d)" => OK
            ACL SETUSER u +set nonsense => -ERR Error in ACL SETUSER modifier 'nonsense': Syntax error
            ACL USERS                   => ["default", "u"]
            ACL DRYRUN u GET c          => OK
            ACL DRYRUN u SET c 1        => "User u has no permissions to access the 'c' key"
            ACL DRYRUN u GET            => -ERR wrong number of arguments for 'get' command
            ACL DRYRUN u NOPE           => -ERR Command 'NOPE' not found
            ACL DRYRUN nobody GET a     => -ERR User 'nobody' not found
            ACL GETUSER nobody          => nil
            ACL CAT nope                => -ERR Unknown category 'nope'
            ACL GENPASS 0               => -ERR ACL GENPASS argument must be ...
            ACL DELUSER default         => -ERR The 'default' user cannot be removed
            ACL SAVE                    => -ERR This Redis instance is not configured ...
            "#,
        );
        let [mut client, ..] = logged_in(server, "u");
        client.check(
            r#"
            ACL WHOAMI       => "u"
            MSET a 1 b 2     => OK
            MSET a 5 c 5     => -NOPERM No permissions to access a key
            MGET a b c       => ["1", "2", nil]
            APPEND a x       => -NOPERM User u has no permissions to run the 'append' command
            LPUSH d x        => 1
            LPUSH a x        => -NOPERM No permissions to access a key
            "#,
        );
        assert_eq!(newest_denial(&mut admin), "key toplevel a u");
        assert_eq!(admin.info_number("acl_access_denied_key"), 2);
        assert_eq!(admin.info_number("acl_access_denied_cmd"), 1);
        assert!(admin.call("ACL CAT string").texts().contains(&"get".into()));
        assert_eq!(admin.call("ACL GENPASS 5").bytes().len(), 2);
        assert_ne!(admin.call("ACL GENPASS"), admin.call("ACL GENPASS"));
        admin.check("ACL LOG RESET => OK\nACL LOG => []\nCLIENT KILL USER u => 1..=4");
        client.expect_closed();
    });
}

#[test]
fn a_change_reaches_open_connections_on_every_core() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("ACL SETUSER u on >pw +@all ~* => OK");
        let mut clients = logged_in(server, "u");
        for (rule, reply) in [("-get", "-NOPERM ..."), ("+get", "nil"), ("off", "nil")] {
            admin.call(args!["ACL", "SETUSER", "u", rule]).expect("OK");
            (clients.iter_mut()).for_each(|client| client.call("GET a").expect(reply));
        }
        server.client().check("AUTH u pw => -WRONGPASS ...");
        clients[0].check("ACL DELUSER u nobody => 1");
        clients.iter_mut().for_each(Client::expect_closed);
    });
}

#[test]
fn transactions_are_checked_when_queued_and_when_run() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("ACL SETUSER u on >pw +@all ~a ~b => OK");
        let [mut client, ..] = logged_in(server, "u");
        client.check(
            r#"
            MULTI   => OK
            SET a 1 => QUEUED
            SET c 1 => -NOPERM No permissions to access a key
            EXEC    => -EXECABORT ...
            MULTI   => OK
            INCR a  => QUEUED
            INCR b  => QUEUED
            "#,
        );
        admin.check("ACL SETUSER u resetkeys ~a => OK");
        let replies = client.call("EXEC");
        replies.items()[0].expect("1");
        replies.items()[1].expect("-NOPERM ACLs rules changed ...");
        assert_eq!(newest_denial(&mut admin), "key multi b u");
        admin.check("EXISTS b c => 0");
    });
}

#[test]
fn scripts_and_sort_reach_no_further_than_their_user() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check(
            r#"
            ACL SETUSER u on >pw +@all ~a => OK
            RPUSH a 1                     => 1
            SET secret1 hidden            => OK
            "#,
        );
        let [mut client, ..] = logged_in(server, "u");
        client.check(
            r#"
            EVAL "return redis.call('GET', 'secret1')" 0             => -ERR ACL failure in script: No permissions to access a key...
            EVAL "return redis.acl_check_cmd('GET', 'secret1')" 0    => nil
            EVAL "return redis.acl_check_cmd('LLEN', 'a')" 0         => 1
            EVAL "return redis.call('SORT', 'a', 'GET', 'secret*')" 0 => -ERR GET option of SORT denied ...
            SORT a GET secret*  => -ERR GET option of SORT denied due to insufficient ACL permissions.
            SORT a GET #        => -ERR GET option of SORT denied due to insufficient ACL permissions.
            SORT_RO a BY secret* => -ERR BY option of SORT denied due to insufficient ACL permissions.
            SORT a BY nosort    => ["1"]
            SORT a STORE b      => -NOPERM No permissions to access a key
            EVAL "return redis.call('GET', 'b')" 0 => -ERR ACL failure ...
            "#,
        );
        assert_eq!(newest_denial(&mut admin), "key lua b u");
        admin.check(r#"ACL SETUSER u "(+sort %R~*)" => OK"#);
        client.check(
            r#"
            SORT a GET secret*    => ["hidden"]
            SORT_RO a GET secret* => -ERR GET option of SORT denied ...
            "#,
        );
    });
}

#[test]
fn a_blocked_client_is_checked_again_before_it_is_served() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("ACL SETUSER u on >pw +@all ~* => OK");
        let [mut loser, mut keeper, mut regainer, _] = logged_in(server, "u");
        loser.send("BLPOP a b 0");
        keeper.send("BLPOP c 0");
        regainer.send("BLPOP d 0");
        admin.wait_for_info("blocked_clients", 3);
        admin.check(
            r#"
            ACL SETUSER u resetkeys ~c => OK
            ACL SETUSER u ~d           => OK
            RPUSH b 1                  => 1
            RPUSH c 2                  => 1
            RPUSH d 3                  => 1
            LLEN b                     => 1
            "#,
        );
        loser.expect("-NOPERM No permissions to access a key");
        keeper.expect(r#"["c", "2"]"#);
        regainer.expect(r#"["d", "3"]"#);
        assert_eq!(newest_denial(&mut admin), "key toplevel a u");
    });
}

#[test]
fn a_subscriber_that_loses_a_channel_is_dropped() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("ACL SETUSER u on >pw +@all &news:* &kept => OK");
        let [mut plain, mut pattern, mut sharded, mut kept] = logged_in(server, "u");
        plain.check(
            r#"
            PUBLISH other x   => -NOPERM No permissions to access a channel
            PSUBSCRIBE news:? => -NOPERM No permissions to access a channel
            SUBSCRIBE kept no => -NOPERM No permissions to access a channel
            SUBSCRIBE news:1  => ["subscribe", "news:1", 1]
            "#,
        );
        pattern.check(r#"PSUBSCRIBE news:* => ["psubscribe", "news:*", 1]"#);
        sharded.check(r#"SSUBSCRIBE news:1 => ["ssubscribe", "news:1", 1]"#);
        kept.check(r#"SUBSCRIBE kept => ["subscribe", "kept", 1]"#);
        assert_eq!(admin.info_number("acl_access_denied_channel"), 3);
        admin.pipeline([
            "ACL SETUSER u resetchannels &kept",
            "PUBLISH news:1 late",
            "PUBLISH kept x",
        ]);
        [plain, pattern, sharded]
            .iter_mut()
            .for_each(Client::expect_closed);
        kept.expect(r#"["message", "kept", "x"]"#);
    });
}

#[test]
fn the_acl_file_is_loaded_whole_or_not_at_all() {
    let builder = Server::builder().args("--aclfile users.acl");
    let builder = builder.file("users.acl", "user u on >pw +get ~a\n");
    builder.at_1_and_4_threads(|server| {
        let (mut admin, path) = (server.client(), server.dir().join("users.acl"));
        let [mut client, ..] = logged_in(server, "u");
        fs::write(&path, "user v on\nuser w +nope\n").unwrap();
        admin.check("ACL LOAD => -ERR ...\nACL GETUSER v => nil");
        client.check("GET a => nil");
        admin.check("ACL SETUSER v on >pw +@read ~* => OK\nACL SAVE => OK");
        let users = admin.call("ACL LIST");
        admin.check("ACL DELUSER v => 1\nACL LOAD => OK");
        client.expect_closed();
        assert_eq!(admin.call("ACL LIST"), users);
        server.restart();
        assert_eq!(server.client().call("ACL LIST"), users);
        fs::write(&path, "user w +nope\n").unwrap();
        assert!(server.fail_to_restart().contains("users.acl:1"));
    });
}

#[test]
fn users_outlast_a_restart_after_config_rewrite() {
    let builder = Server::builder().config("user u on >pw +get ~a\nuser gone on\n");
    builder.at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check(
            r#"
            ACL SETUSER u "(+set ~b)"     => OK
            ACL DELUSER gone              => 1
            CONFIG SET requirepass secret => OK
            CONFIG REWRITE                => OK
            "#,
        );
        let users = admin.call("ACL LIST");
        server.restart();
        let mut admin = server.client();
        admin.check("PING => -NOAUTH ...\nAUTH secret => OK");
        assert_eq!(admin.call("ACL LIST"), users);
    });
}

#[test]
fn a_renamed_command_answers_to_its_new_name_only() {
    let config =
        "rename-command FLUSHALL \"\"\nrename-command blpop Wait4\nrename-command config cfg\n";
    Server::builder()
        .config(config)
        .at_1_and_4_threads(|server| {
            let (mut client, mut waiter) = (server.client(), server.client());
            waiter.send("WAIT4 a b 0");
            client.wait_for_info("blocked_clients", 1);
            client.check(
                r#"
            FLUSHALL                                 => -ERR unknown command ...
            EVAL "return redis.call('flushall')" 0   => -ERR Unknown Redis command ...
            COMMAND LIST FILTERBY PATTERN flushall   => []
            CFG GET hz                               => ["hz", "10"]
            CONFIG GET hz                            => -ERR unknown command ...
            RPUSH b 1 2                              => 2
            wait4 b 0                                => ["b", "2"]
            blpop b 0                                => -ERR unknown command ...
            ACL SETUSER default -blpop               => OK
            wait4 b 0                                => -NOPERM ...
            "#,
            );
            waiter.expect(r#"["b", "1"]"#);
        });
    for (line, reason) in [("nope x", "No such command"), ("get set", "already exists")] {
        let builder = Server::builder().config(format!("rename-command {line}\n"));
        assert!(builder.fail_to_start().contains(reason));
    }
}

#[test]
fn the_connection_category_has_all_of_command() {
    let names = Server::start(1).client().call("ACL CAT connection").texts();
    for name in ["command", "command|info", "command|help"] {
        assert!(names.iter().any(|it| it == name), "{name}");
    }
}

#[test]
fn a_request_that_waits_behind_the_deletion_of_its_user_never_runs() {
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("ACL SETUSER app on >pw => OK");
        let mut clients = logged_in(server, "app");
        // So that all are read before any runs. With the last limited user, the checks go too.
        server.freeze();
        admin.send("ACL DELUSER app");
        for client in &mut clients {
            client.send("CONFIG SET hz 77");
        }
        server.thaw();
        admin.expect("1");
        admin.check(r#"CONFIG GET hz => ["hz", "10"]"#);
    });
}

#[test]
fn the_body_of_an_http_request_never_runs() {
    at_1_and_4_threads(|server| {
        let (mut post, mut put) = (server.client(), server.client());
        post.send_raw("POST / HTTP/1.1\r\n\r\nSET a 1\r\n");
        post.expect_closed();
        put.send_raw("PUT / HTTP/1.1\r\nhost: localhost\r\n\r\nSET b 1\r\n");
        put.expect("-ERR unknown command ...");
        put.expect_closed();
        server.client().check("DBSIZE => 0");
        server.wait_for_log("sent HTTP");
    });
}

#[test]
fn a_blocked_command_counts_as_a_call_once_it_ends_unless_it_is_refused() {
    at_1_and_4_threads(|server| {
        let (mut admin, mut client) = (server.client(), server.client());
        admin.check("ACL SETUSER worker on nopass +@all ~* => OK");
        client.check("AUTH worker any => OK \n BLPOP list 0.01 => nil-array");
        for (rules, reply, counts) in [
            ("~*", r#"["list", "x"]"#, "rejected_calls=0"),
            ("resetkeys", "-NOPERM ...", "rejected_calls=1"),
        ] {
            client.send("BLPOP list 0");
            admin.wait_for_info("blocked_clients", 1);
            admin.check(&format!(
                "ACL SETUSER worker {rules} => OK \n RPUSH list x => 1"
            ));
            client.expect(reply);
            let stats = admin.call("INFO commandstats").text();
            let line = stats
                .lines()
                .find(|it| it.starts_with("cmdstat_blpop:"))
                .unwrap();
            assert!(
                line.contains(":calls=2,") && line.contains(counts),
                "{line}"
            );
        }
        client.check(
            "EVAL 'return 1' 2 key => -ERR Number of keys can't be greater than number of args",
        );
    });
}
