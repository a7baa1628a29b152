//! INFO, SLOWLOG, LATENCY, MONITOR and the Prometheus endpoint.

use crate::support::*;
use std::io::{Read, Write};
use std::net::TcpStream;

/// A number from a line of INFO such as `cmdstat_get:calls=1,usec=2`.
fn part(client: &mut Client, field: &str, name: &str) -> f64 {
    let line = client.info(field);
    let found = line
        .split(',')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    found
        .unwrap_or_else(|| panic!("no {name} in {line}"))
        .parse()
        .unwrap()
}

fn titles(client: &mut Client, command: &str) -> String {
    let info = client.call(command).text();
    Vec::from_iter(info.lines().filter_map(|line| line.strip_prefix("# "))).join(" ")
}

#[test]
fn info_has_the_sections_that_are_asked_for() {
    at_1_and_4_threads(|server| {
        let client = &mut server.client();
        let start = "Server Clients Memory Persistence Stats Replication CPU Modules";
        assert_eq!(
            titles(client, "INFO"),
            format!("{start} Errorstats Cluster Keyspace")
        );
        assert_eq!(
            titles(client, "INFO cpu ALL"),
            format!("{start} Commandstats Errorstats Latencystats Cluster Shards Keyspace")
        );
        assert_eq!(
            titles(client, "INFO keyspace sentinel nothing CPU"),
            "CPU Keyspace"
        );
    });
}

#[test]
fn calls_and_errors_are_counted_exactly_and_reset() {
    at_1_and_4_threads(|server| {
        let client = &mut server.client();
        client.check("RPUSH list x\nCONFIG RESETSTAT");
        let reads = [
            "GET a",
            "GET b",
            "GET c",
            "GET d",
            "MGET a b c d",
            "MGET a b c d",
        ];
        client.pipeline(reads.repeat(100));
        client.pipeline([
            "GET a",
            "GET a",
            "GET list",
            "GET a",
            "GET a",
            "GET",
            "NOPE",
            "SET a 1 EX 99",
        ]);
        assert_eq!(client.info_number("total_commands_processed"), 607);
        client
            .call("INFO commandstats")
            .expect("...cmdstat_get:calls=405,...,rejected_calls=1,failed_calls=1\\r...");
        assert_eq!(part(client, "cmdstat_mget", "calls"), 200.0);
        assert!(part(client, "cmdstat_get", "usec") > 0.0);
        assert!(part(client, "latency_percentiles_usec_get", "p99.9") > 0.0);
        let fields = [
            "errorstat_ERR",
            "errorstat_WRONGTYPE",
            "total_error_replies",
            "keyspace_misses",
        ];
        assert_eq!(
            fields.map(|field| client.info(field)),
            ["count=2", "count=1", "3", "1204"]
        );
        client.check(
            r##"
            INFO keyspace                 => "# Keyspace\r\ndb0:keys=2,expires=1,avg_ttl=...\r\n"
            LATENCY HISTOGRAM get no GET  => ["get", ["calls", 405, "histogram_usec", [..., 405]]]
            LATENCY HISTOGRAM mget config => ["mget", ["calls", 200, ...]], "config|resetstat", ["calls", 1, ...]]]
            CONFIG SET latency-tracking no
            CONFIG RESETSTAT
            GET a
            LATENCY HISTOGRAM             => []
            INFO errorstats latencystats  => "# Errorstats\r\n\r\n# Latencystats\r\n"
            "##,
        );
        assert_eq!(client.info_number("keyspace_misses"), 0);
    });
}

#[test]
fn rates_traffic_and_waits_are_true() {
    at_1_and_4_threads(|server| {
        let (mut client, mut blocked) = (server.client(), server.client());
        blocked.send("BLPOP a b 600");
        client.wait_for_info("blocked_clients", 1);
        let fields = ["clients_in_timeout_table", "total_blocking_keys"];
        assert_eq!(fields.map(|field| client.info_number(field)), [1, 2]);
        client.check("RPUSH a x");
        assert_eq!(fields.map(|field| client.info_number(field)), [0, 0]);

        let fields = [
            "total_net_input_bytes",
            "used_memory",
            "used_memory_dataset",
        ];
        let before = fields.map(|field| client.info_number(field));
        client.call(args!["SET", "c", vec![0_u8; 1 << 20]]);
        for (field, before) in fields.into_iter().zip(before) {
            assert!(client.info_number(field) - before > 900_000, "{field}");
        }
        wait_until("a rate shows", || {
            client.pipeline(["PING"; 100]);
            client.info_number("instantaneous_ops_per_sec") > 50
        });
        assert!(client.info("used_cpu_user").parse::<f64>().unwrap() > 0.0);
    });
}

#[test]
fn the_shards_section_shows_skew() {
    let server = Server::start(4);
    let client = &mut server.client();
    let hot = format!("shard{}", shard_of("tag", 4));
    client.pipeline((0..1000).map(|n| args!["SET", format!("{{tag}}{n}"), vec![0_u8; 1000]]));
    for shard in (0..4).map(|index| format!("shard{index}")) {
        let expected = if shard == hot { 1000.0 } else { 0.0 };
        let shown =
            ["slots", "keys", "operations", "gathered"].map(|name| part(client, &shard, name));
        assert_eq!(shown, [4096.0, expected, expected, 0.0]);
        assert!((expected * 1000.0..=expected * 1400.0).contains(&part(client, &shard, "memory")));
    }
    client.check("CONFIG RESETSTAT\nSUNION a b c d");
    let sum = |client: &mut Client, name| {
        (0..4)
            .map(|it| part(client, &format!("shard{it}"), name))
            .sum::<f64>()
    };
    assert_eq!(
        [sum(client, "gathered_perc"), sum(client, "cross_core")],
        [400.0, 3.0]
    );
}

fn slow_commands(client: &mut Client) -> Vec<String> {
    let entries = client.call("SLOWLOG GET -1");
    let commands = entries
        .items()
        .iter()
        .rev()
        .map(|entry| entry.items()[3].texts().join(" "));
    commands.collect()
}

#[test]
fn the_slow_log_has_each_command_once_in_order_and_no_secret() {
    Server::builder().args("--slowlog-log-slower-than 0").at_1_and_4_threads(|server| {
        let (mut client, mut blocked) = (server.client(), server.client());
        client.check("CLIENT SETNAME me\nSLOWLOG RESET");
        let commands = ["SET a 1", "GET b", "GET c", "MGET a b c d"];
        client.pipeline(commands);
        assert_eq!(slow_commands(&mut client)[1..], commands);
        client.call(args!["SET", "a", "x".repeat(130)]);
        client.call(format!("DEL{}", " k".repeat(40)));
        client.call("CONFIG SET hz 10 masterauth secret");
        client.call("HELLO 2 AUTH user secret");
        client.check(
            r#"
            SLOWLOG GET 4 => [[..., ["HELLO", "2", "AUTH", "(redacted)", "(redacted)"], "127.0.0.1:...", "me"], [..."10", "masterauth", "(redacted)"]..."k", "... (10 more arguments)"]...x... (2 more bytes)"]...]]
            SLOWLOG GET -2 => -ERR count should be greater than or equal to -1
            "#,
        );
        blocked.send("BLPOP list 0");
        client.wait_for_info("blocked_clients", 1);
        let pops = |client: &mut Client| slow_commands(client).iter().filter(|it| *it == "BLPOP list 0").count();
        assert_eq!(pops(&mut client), 0);
        client.check("RPUSH list x");
        assert_eq!(pops(&mut client), 1);
        client.check("CONFIG SET slowlog-max-len 2\nSLOWLOG LEN => 2\nCONFIG SET slowlog-log-slower-than -1\nSLOWLOG RESET\nSLOWLOG LEN => 0");
    });
}

#[test]
fn the_one_slow_call_among_brief_ones_is_named() {
    Server::builder()
        .args("--slowlog-log-slower-than 1000")
        .at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.check("SETRANGE {t}large 50000000 x\nSLOWLOG RESET");
            client.pipeline([
                "GET {t}a",
                "GET {t}b",
                "GET {t}large",
                "GET {t}c",
                "GET {t}d",
            ]);
            assert!(slow_commands(&mut client).contains(&"GET {t}large".to_owned()));
        });
}

#[test]
fn the_latency_monitor_keeps_spikes() {
    Server::builder()
        .args("--enable-debug-command yes")
        .at_1_and_4_threads(|server| {
            server.client().check(
                r#"
            DEBUG SLEEP 0.02
            LATENCY LATEST          => []
            LATENCY DOCTOR          => "The latency monitor is off..."
            CONFIG SET latency-monitor-threshold 10
            DEBUG SLEEP 0.02
            LATENCY LATEST          => [["command", ...]]
            LATENCY HISTORY command => [[...]]
            LATENCY HISTORY none    => []
            LATENCY GRAPH command   => "command - high ... ms, low ...#..."
            LATENCY GRAPH none      => -ERR No samples available for event 'none'
            LATENCY DOCTOR          => "command: ..."
            LATENCY RESET none      => 0
            LATENCY RESET command   => 1
            "#,
            );
            assert!(
                part(
                    &mut server.client(),
                    "latency_percentiles_usec_debug",
                    "p50"
                ) >= 20_000.0
            );
        });
}

#[test]
fn a_monitor_sees_commands_as_text_without_secrets() {
    at_1_and_4_threads(|server| {
        let (mut monitor, mut client) = (server.client(), server.client());
        monitor.check("MONITOR => OK");
        client.pipeline([
            "SELECT 2",
            "CONFIG GET hz",
            r#"SET a "x\r\n\"\xff""#,
            "NOPE",
            "HELLO 2 AUTH me secret",
        ]);
        monitor.check(
            r#"
            => ... [2 127.0.0.1:...] "SELECT" "2"
            => ... [2 127.0.0.1:...] "SET" "a" "x\r\n\"\xff"
            => ... "HELLO" "2" "AUTH" "(redacted)" "(redacted)"
            GET a => -ERR Replica can't interact with the keyspace
            RESET => RESET
            "#,
        );
        client.check("GET a");
        monitor.check("GET a => nil\nMONITOR => OK");
        client.pipeline(["MULTI", r#"EVAL "redis.call('get', 'a')" 0"#, "EXEC"]);
        monitor.check(
            r#"
            => ... "MULTI"
            => ... "EVAL" ...
            => ... [2 lua] "get" "a"
            => ... "EXEC"
            "#,
        );
    });
}

#[test]
fn monitors_see_the_order_in_which_commands_took_effect() {
    let server = Server::start(4);
    let mut monitors = [(); 2].map(|()| server.client());
    monitors
        .iter_mut()
        .for_each(|monitor| monitor.check("MONITOR"));
    let mut writers = [(); 4].map(|()| server.client());
    for round in 0..100 {
        for (index, writer) in writers.iter_mut().enumerate() {
            writer.send(args!["RPUSH", "a", round * 4 + index]);
        }
        writers.iter_mut().for_each(|writer| drop(writer.read()));
    }
    let order = writers[0].call("LRANGE a 0 -1").texts();
    for monitor in &mut monitors {
        order
            .iter()
            .for_each(|item| monitor.expect(&format!(r#"... "RPUSH" "a" "{item}""#)));
    }
}

/// The whole response to a request line.
pub fn http(port: u16, request: &str) -> std::io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(("127.0.0.1", port))?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{request} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

#[test]
fn the_metrics_port_serves_info_to_prometheus() {
    let port = Port::reserve();
    let port = port.number();
    Server::builder()
        .args(args!["--metrics-port", port])
        .at_1_and_4_threads(|server| {
            server
                .client()
                .pipeline(["SET a 1", "GET a", "GET a", "NOPE"]);
            let response = http(port, "GET /metrics?x=1").unwrap();
            let (head, body) = response.split_once("\r\n\r\n").unwrap();
            assert!(
                head.starts_with("HTTP/1.1 200 OK")
                    && head.contains(&format!("Length: {}\r", body.len()))
            );
            let lines = [
                "# TYPE slotwise_keyspace_hits counter",
                "slotwise_keyspace_hits 2",
                "# TYPE slotwise_used_memory gauge",
                r#"slotwise_command_calls{command="get"} 2"#,
                r#"slotwise_errors_count{code="ERR"} 1"#,
                r#"slotwise_db_keys{db="0"} 1"#,
                r#"slotwise_shard_first_slot{shard="0"} 0"#,
            ];
            lines.iter().for_each(|line| {
                assert!(body.lines().any(|it| it == *line), "no {line} in {body}")
            });
            assert!(http(port, "GET /").unwrap().starts_with("HTTP/1.1 404"));
            assert!(
                http(port, "POST /metrics")
                    .unwrap()
                    .starts_with("HTTP/1.1 405")
            );
            assert!(http(port, "HEAD /metrics").unwrap().ends_with("\r\n\r\n"));
            assert_eq!(http(port, &"x".repeat(9000)).unwrap_or_default(), "");
        });
}

#[test]
fn a_silent_scraper_holds_up_others_only_briefly() {
    let port = Port::reserve();
    let _server = Server::builder()
        .args(args!["--metrics-port", port.number()])
        .start();
    let _silent = TcpStream::connect(("127.0.0.1", port.number())).unwrap();
    assert!(
        http(port.number(), "GET /metrics")
            .unwrap()
            .starts_with("HTTP/1.1 200")
    );
}
