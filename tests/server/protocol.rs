//! The wire: how requests may arrive, and what bad ones get.

use crate::support::*;
use std::net::Shutdown;

/// With the newest io_uring features, and with only those of Linux 5.8.
fn on_both_socket_paths(mut test: impl FnMut(&mut Server)) {
    for modern in ["yes", "no"] {
        Server::builder()
            .args(["--modern-io-uring", modern])
            .at_1_and_4_threads(&mut test);
    }
}

#[test]
fn requests_may_be_split_at_any_byte() {
    let requests =
        b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$4\r\nx\r\ny\r\n\r\n*0\r\nmget a  b\nECHO \"q\\x41 \"\r\n";
    on_both_socket_paths(|server| {
        let (mut client, mut other) = (server.client(), server.client());
        for cut in 1..requests.len() {
            client.send_raw(&requests[..cut]);
            other.check("PING => PONG");
            client.send_raw(&requests[cut..]);
            client.expect_raw("+OK\r\n*2\r\n$4\r\nx\r\ny\r\n$-1\r\n$3\r\nqA \r\n");
        }
    });
}

#[test]
fn a_protocol_error_closes_only_its_own_connection_after_earlier_replies() {
    let long_line = "x".repeat(64 * 1024 + 1);
    at_1_and_4_threads(|server| {
        let mut bystander = server.client();
        for (request, why) in [
            ("*x\r\n", "invalid multibulk length"),
            ("*1\r\n$536870913\r\n", "invalid bulk length"),
            ("*1\r\n+PING\r\n", "expected '$', got '+'"),
            ("GET \"a\r\n", "unbalanced quotes in request"),
            (&long_line, "too big inline request"),
        ] {
            let mut client = server.client();
            client.send_raw(format!("SET a 1\r\n{request}"));
            client.expect_raw(format!("+OK\r\n-ERR Protocol error: {why}\r\n"));
            client.expect_closed();
            bystander.check("GETDEL a => \"1\"");
        }
    });
}

#[test]
fn an_announced_length_reserves_nothing() {
    at_1_and_4_threads(|server| {
        let mut watcher = server.client();
        let before = watcher.info_number("used_memory");
        let mut client = server.client();
        client.send_raw("PING\r\n*2000000000\r\n$536870912\r\nx");
        client.expect("PONG");
        assert!(watcher.info_number("used_memory") < before + (1 << 20));
    });
}

#[test]
fn a_query_buffer_past_its_limit_closes_the_connection() {
    Server::builder()
        .args("--client-query-buffer-limit 1mb")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.send_raw("*2\r\n$4\r\nECHO\r\n$3000000\r\n");
            // The server may close before all of it is written.
            let _ = client.try_send_raw(vec![b'x'; 2 << 20]);
            client.expect_closed();
            server.wait_for_log("client-query-buffer-limit");
            server.client().check("PING => PONG");
        });
}

#[test]
fn a_huge_pipeline_may_be_sent_before_anything_is_read() {
    const ROUNDS: usize = 20_000;
    let value = "v".repeat(1000);
    on_both_socket_paths(|server| {
        let mut client = server.client();
        client.check("CONFIG SET client-query-buffer-limit 12mb");
        client.send_raw(format!("SET a {value}\r\nINCR b\r\nGET a\r\n").repeat(ROUNDS));
        for round in 1..=ROUNDS {
            client.expect_raw(format!("+OK\r\n:{round}\r\n$1000\r\n{value}\r\n"));
        }
    });
}

#[test]
fn a_large_value_comes_back_whole() {
    let value: Vec<u8> = (0..9_000_001u32).map(|at| (at % 251) as u8).collect();
    on_both_socket_paths(|server| {
        let mut client = server.client();
        client.call(args!["SET", "a", &value[..]]);
        assert!(client.call("GET a").bytes() == value);
    });
}

#[test]
fn large_values_stay_whole_while_replies_share_them() {
    on_both_socket_paths(|server| {
        let mut client = server.client();
        for (round, len) in [300_000, 300_000, 20_000, 20_000, 1_100_000, 300_000]
            .into_iter()
            .enumerate()
        {
            let value =
                |salt: usize| Vec::from_iter((0..len).map(|at| ((at + round + salt) % 251) as u8));
            let (first, second) = (value(0), value(1));
            client
                .call(args!["SET", "a", &first[..], "EX", 100])
                .expect("OK");
            client.call(args!["SET", "b", &second[..]]).expect("OK");
            client.send_all(["GET a", "MGET b c a"]);
            client.send(args!["SET", "a", &second[..]]);
            client.send_all(["APPEND b !", "GET a", "GET b"]);
            assert!(client.read().bytes() == first);
            let all = client.read();
            assert!(all.items()[0].bytes() == second && all.items()[2].bytes() == first);
            client.check(&format!("=> OK\n=> {}", len + 1));
            assert!(client.read().bytes() == second);
            assert!(client.read().bytes() == [&second[..], b"!"].concat());
        }
        client.check("CLIENT REPLY ON => OK");
        client.send_all(["CLIENT REPLY SKIP", "GET a"]);
        client.check(r#"EVAL "return #redis.call('GET', 'a')" 0 => 300000"#);
    });
}

#[test]
fn what_was_sent_before_a_half_close_is_answered() {
    on_both_socket_paths(|server| {
        let mut client = server.client();
        client.send_raw("INCR a\r\nINCR b\r\n".repeat(2000) + "GET");
        client.socket().shutdown(Shutdown::Write).unwrap();
        (1..=2000).for_each(|count| client.expect_raw(format!(":{count}\r\n:{count}\r\n")));
        client.expect_closed();
    });
}

#[test]
fn clients_that_vanish_leave_nothing_behind() {
    on_both_socket_paths(|server| {
        let mut watcher = server.client();
        watcher.check("SETRANGE a 4000000 x");
        let descriptors = || {
            std::fs::read_dir(format!("/proc/{}/fd", server.pid()))
                .unwrap()
                .count()
        };
        // This may still count the connection by which the server was found ready.
        let at_first = descriptors();
        for request in [
            "",
            "GET",
            "GET a\r\nGET a\r\nGET a\r\n",
            "BLPOP b c 0\r\n",
            "RENAME c d\r\n",
        ] {
            (0..8).for_each(|_| server.client().send_raw(request));
        }
        wait_until("only the watcher is left", || {
            watcher.info_number("connected_clients") == 1 && descriptors() <= at_first
        });
        assert_eq!(watcher.info_number("blocked_clients"), 0);
    });
}

#[test]
fn connection_commands_take_effect_in_pipeline_order() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.send_raw(
            "SET a 0\r\nSELECT 1\r\nGET a\r\nSET a 1\r\nRESET\r\nGET a\r\nQUIT\r\nSET a 2\r\n",
        );
        client.expect_raw("+OK\r\n+OK\r\n$-1\r\n+OK\r\n+RESET\r\n$1\r\n0\r\n+OK\r\n");
        client.expect_closed();
        let mut client = server.client();
        client.check("GET a => \"0\"\nHELLO 4 => -NOPROTO unsupported protocol version");
        assert_eq!(client.call("HELLO 3 SETNAME me").field("proto").int(), 3);
        client.send_raw("GET b\r\nCLIENT GETNAME\r\n");
        client.expect_raw("_\r\n$2\r\nme\r\n");
    });
}

#[test]
fn mistakes_get_the_errors_of_redis() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            nope a "b\r\nc"       => -ERR unknown command 'nope', with args beginning with: 'a' 'b  c'...
            GET                   => -ERR wrong number of arguments for 'get' command
            MSET a 1 b            => -ERR wrong number of arguments for 'mset' command
            EXISTS a b            => 0
            config nope           => -ERR unknown subcommand 'nope'. Try CONFIG HELP.
            CONFIG GET            => -ERR wrong number of arguments for 'config|get' command
            SELECT 16             => -ERR DB index is out of range
            CLIENT SETNAME "a b"  => -ERR Client names cannot contain spaces, newlines or special characters.
            CLIENT SETINFO x y    => -ERR Unrecognized option 'x'
            COMMAND GETKEYS MSET a 1 b 2 => ["a", "b"]
            CONFIG GET databases  => ["databases", "16"]
            "#,
        );
    });
}

#[test]
fn a_flood_of_requests_waits_in_the_socket_and_not_in_the_cache_s_memory() {
    let settings = "--appendonly yes --maxmemory 24mb --maxmemory-policy allkeys-lru";
    Server::builder()
        .args(settings)
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            let value = "v".repeat(10_000);
            let replies = client.pipeline((0..5000).map(|key| args!["SET", key, value]));
            assert!(replies.iter().all(|reply| reply.matches("OK")));
            client.check("DBSIZE => 1200..=2500");
        });
}

#[test]
fn a_request_behind_a_long_run_of_empty_ones_is_answered() {
    const EMPTY_LINES: usize = 300_000;
    at_1_and_4_threads(|server| {
        let (mut client, mut other) = (server.client(), server.client());
        client.send("BLPOP a 0");
        other.wait_for_info("blocked_clients", 1);
        client.send_raw("\r\n".repeat(EMPTY_LINES) + "PING\r\n");
        wait_until("the lines have arrived", || {
            other.info_number("total_net_input_bytes") > 2 * EMPTY_LINES as i64
        });
        other.check("RPUSH a job => 1");
        client.check("=> [\"a\", \"job\"] \n => PONG \n PING => PONG");
    });
}

#[test]
fn client_ids_follow_the_order_of_connection() {
    let server = Server::start(4);
    let mut clients = Vec::from_iter((0..200).map(|_| server.client()));
    assert!(
        clients
            .iter_mut()
            .map(|client| client.call("CLIENT ID").int())
            .is_sorted()
    );
}
