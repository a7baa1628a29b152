//! Client-side caching.

use crate::support::*;
use std::thread;

/// PING proves that nothing else has been pushed.
#[track_caller]
fn expect_invalidations(client: &mut Client, keys: &[&str]) {
    client.send("PING");
    for keys in keys {
        client.expect(&format!(r#">["invalidate", {keys}]"#));
    }
    client.expect("PONG");
}

#[test]
fn a_reader_is_told_once_of_any_kind_of_change() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut writer) = (server.client3(), server.client());
        reader.check("CLIENT TRACKING on\nMGET a b c d\nSET unread 1");
        writer
            .check(r#"INFO stats => "...tracking_total_keys:4\r\ntracking_total_items:4\r\n...""#);
        writer.pipeline([
            "SET d 1",
            "SET d 2",
            "SET unread 2",
            "RENAME d a",
            "SELECT 1",
        ]);
        writer.pipeline(["SET c 1", "SADD b member"]);
        let keys = [r#"["d"]"#, r#"["a"]"#, r#"["c"]"#, r#"["b"]"#];
        expect_invalidations(&mut reader, &keys);

        reader.check(
            r#"
            MULTI
            SET brief 1 PX 20
            GET brief
            EXEC => [OK, "1"]
                 => >["invalidate", ["brief"]]
            EVAL "return redis.call('get', 'a')" 1 b => "2"
            "#,
        );
        writer.check("MSET a 1 b 1\nFLUSHALL");
        expect_invalidations(&mut reader, &[r#"["a"]"#, "null"]);
        reader.check("GET a\nCLIENT TRACKING off");
        writer.check("SET a 1");
        expect_invalidations(&mut reader, &[]);
    });
}

#[test]
fn swapping_databases_invalidates_everything() {
    at_1_and_4_threads(|server| {
        let mut client = server.client3();
        client.check("CLIENT TRACKING on\nGET a\nSWAPDB 0 1 => OK");
        expect_invalidations(&mut client, &["null"]);
    });
}

#[test]
fn its_own_change_is_pushed_after_the_reply_unless_noloop() {
    at_1_and_4_threads(|server| {
        let (mut client, mut other) = (server.client3(), server.client());
        client.send_all(["CLIENT TRACKING on", "GET a", "INCR a", "GET a"]);
        client.check(
            r#"
            => OK
            => null
            => 1
            => >["invalidate", ["a"]]
            => "1"
            MULTI
            INCR a
            GET b
            EXEC => [2, null]
                 => >["invalidate", ["a"]]
            "#,
        );
        client.send("BLMOVE c b LEFT LEFT 0");
        other.wait_for_info("blocked_clients", 1);
        other.check("RPUSH c job");
        client.expect(r#""job""#);
        expect_invalidations(&mut client, &[r#"["b"]"#]);
        client.check("CLIENT TRACKING on NOLOOP\nMGET a d\nINCR a");
        other.check("INCR d");
        expect_invalidations(&mut client, &[r#"["d"]"#]);
    });
}

#[test]
fn optin_and_optout_make_an_exception_for_one_command_or_transaction() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut writer) = (server.client3(), server.client());
        reader.check("CLIENT TRACKING on OPTIN\nGET a\nCLIENT CACHING yes");
        reader.check(
            r#"CLIENT TRACKINGINFO => {"flags": ~["on", "optin", "caching-yes"], "redirect": 0, "prefixes": []}"#,
        );
        reader.pipeline(["MULTI", "GET b", "GET c", "EXEC", "GET d"]);
        writer.check("MSET a 1 b 1 c 1 d 1");
        expect_invalidations(&mut reader, &[r#"["b"]"#, r#"["c"]"#]);
        reader.check("CLIENT TRACKING off\nCLIENT TRACKING on OPTOUT");
        reader.pipeline(["CLIENT CACHING no", "GET a", "GET b"]);
        writer.check("MSET a 2 b 2");
        expect_invalidations(&mut reader, &[r#"["b"]"#]);
    });
}

#[test]
fn broadcasts_go_by_prefix() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut writer) = (server.client3(), server.client());
        reader.check("CLIENT TRACKING on BCAST PREFIX a: NOLOOP");
        reader.check("CLIENT TRACKING on BCAST PREFIX b: NOLOOP\nSET a:own 1");
        writer.check("MSET b:1 1 a:2 1 c:1 1 a:1 1 a:2 2");
        expect_invalidations(&mut reader, &[r#"["a:1", "a:2"]"#, r#"["b:1"]"#]);
        writer.check(r#"CLIENT LIST => "...flags=tB ...redir=0 ...""#);
        assert_eq!(writer.info_number("tracking_total_prefixes"), 2);
        drop(reader);
        writer.wait_for_info("tracking_total_prefixes", 0);
    });
}

#[test]
fn invalidations_are_redirected_until_the_target_goes() {
    at_1_and_4_threads(|server| {
        let (mut reader, mut target) = (server.client3(), server.client());
        let mut writer = server.client();
        let id = target.call("CLIENT ID").int();
        target.check("SUBSCRIBE __redis__:invalidate");
        reader.check(&format!(
            "CLIENT TRACKING on REDIRECT {id}\nCLIENT GETREDIR => {id}\nMGET a b"
        ));
        writer.check("SET a 1");
        target.check(
            r#"
            PING => ["message", "__redis__:invalidate", ["a"]]
                 => ["pong", ""]
            QUIT => OK
            "#,
        );
        target.expect_closed();
        writer.check("SET b 1");
        reader.check(&format!(
            r#"
            => >["tracking-redir-broken", {id}]
            CLIENT TRACKINGINFO => {{"flags": ~["on", "broken_redirect"], "redirect": {id}, "prefixes": []}}
            RESET               => RESET
            CLIENT GETREDIR     => -1
            "#
        ));
    });
}

#[test]
fn the_limit_on_tracked_keys_is_for_all_shards_together() {
    let builder = Server::builder().args("--tracking-table-max-keys 10");
    builder.at_1_and_4_threads(|server| {
        let mut reader = server.client3();
        reader.check("CLIENT TRACKING on");
        reader.call(Vec::from_iter(
            std::iter::once("MGET".to_owned()).chain((0..3000).map(|n| format!("key{n}"))),
        ));
        (0..2990).for_each(|_| reader.expect(r#">["invalidate", ["key..."]]"#));
        expect_invalidations(&mut reader, &[]);
        let mut admin = server.client();
        assert_eq!(admin.info_number("tracking_total_keys"), 10);
        admin.check("CONFIG SET tracking-table-max-keys 8");
        expect_invalidations(&mut reader, &[r#"["key..."]"#; 2]);
    });
}

#[test]
fn bad_options_change_nothing() {
    Server::start(1).client().check(
        r#"
        CLIENT CACHING yes                           => -ERR CLIENT CACHING can be called only when ...
        CLIENT TRACKING maybe                        => -ERR syntax error
        CLIENT TRACKING on REDIRECT                  => -ERR syntax error
        CLIENT TRACKING on REDIRECT 999              => -ERR The client ID you want redirect to does not exist
        CLIENT TRACKING on PREFIX a                  => -ERR PREFIX option requires BCAST mode to be enabled
        CLIENT TRACKING on BCAST OPTIN               => -ERR OPTIN and OPTOUT are not compatible with BCAST
        CLIENT TRACKING on OPTIN OPTOUT              => -ERR You can't specify both OPTIN mode and OPTOUT mode
        CLIENT TRACKING on BCAST PREFIX ab PREFIX a  => -ERR Prefix 'ab' overlaps with another provided prefix 'a'. ...
        CLIENT TRACKINGINFO                          => ["flags", ["off"], "redirect", -1, "prefixes", []]
        CLIENT TRACKING on OPTIN                     => OK
        CLIENT TRACKING on OPTOUT                    => -ERR You can't switch OPTIN/OPTOUT mode before ...
        CLIENT TRACKING on BCAST                     => -ERR You can't switch BCAST mode on/off before ...
        CLIENT CACHING no                            => -ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.
        CLIENT TRACKING off                          => OK
        CLIENT TRACKING on BCAST PREFIX ab           => OK
        CLIENT TRACKING on BCAST PREFIX z PREFIX abc => -ERR Prefix 'abc' overlaps with an existing prefix 'ab'. ...
        CLIENT TRACKINGINFO                          => ["flags", ["on", "bcast"], "redirect", 0, "prefixes", ["ab"]]
        "#,
    );
}

/// The writer raises `a` and then `d`, so a cached `a` is never below a fresh `d`.
#[test]
fn a_cache_is_never_older_than_a_later_reply() {
    const ROUNDS: i64 = 400;
    at_1_and_4_threads(|server| {
        let (mut reader, mut writer) = (server.client3(), server.client());
        writer.check("MSET a 0 d 0");
        reader.check("CLIENT TRACKING on OPTIN");
        let writing = thread::spawn(move || {
            (0..ROUNDS).for_each(|_| drop(writer.pipeline(["INCR a", "INCR d"])));
        });
        let mut reply = |command, cached: &mut Option<i64>| {
            reader.send(command);
            loop {
                match reader.read() {
                    Value::Push(_) => *cached = None,
                    reply => return reply,
                }
            }
        };
        let (mut cached, mut fresh) = (None, 0);
        while fresh < ROUNDS {
            if cached.is_none() {
                reply("CLIENT CACHING yes", &mut cached);
                cached = Some(reply("GET a", &mut cached).int());
            }
            fresh = reply("GET d", &mut cached).int();
            assert!(cached.is_none_or(|cached| cached >= fresh), "{cached:?}");
        }
        writing.join().expect("the writer ends");
    });
}
