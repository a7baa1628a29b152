//! The tools that operators point at Redis.

use crate::monitoring::http;
use crate::support::*;
use std::fs::{self, File};
use std::process::Command;

fn redis_cli(server: &Server, args: &str) -> Command {
    let mut command = Command::new(stock_program("redis-cli"));
    command
        .args(["-h", "127.0.0.1", "-p", &server.port().to_string()])
        .args(args.split(' '));
    command
}

#[track_caller]
fn assert_prints(command: &mut Command, expected: &str) {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    Value::Simple(printed).expect(expected);
}

/// Starts a program that goes on until it is dropped, and returns a reader of what it has printed.
fn watch(server: &Server, mut command: Command) -> (Process, impl Fn() -> String + use<>) {
    let path = server.dir().join("printed");
    let file = File::create(&path).unwrap();
    command.stdout(file.try_clone().unwrap()).stderr(file);
    (Process::spawn(command), move || {
        fs::read_to_string(&path).unwrap()
    })
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_pipes_finds_big_keys_and_shows_statistics() {
    at_1_and_4_threads(|server| {
        let input = server.dir().join("input");
        let commands = (0..2000).map(|n| format!("SET key:{n} {n}\r\nRPUSH list {n}\r\n"));
        fs::write(&input, String::from_iter(commands)).unwrap();
        let mut pipe = redis_cli(server, "--pipe");
        assert_prints(
            pipe.stdin(File::open(input).unwrap()),
            "...errors: 0, replies: 4000...",
        );
        let expected = "...Sampled 2001 keys...list found...list...has 2000 items...";
        assert_prints(&mut redis_cli(server, "--bigkeys"), expected);
        let expected = "...Sampled 2001 keys...list found...list...has ... bytes...";
        assert_prints(&mut redis_cli(server, "--memkeys"), expected);

        let (_stat, printed) = watch(server, redis_cli(server, "--stat -i 0.001"));
        let has_row = |line: &str| line.starts_with("2001 ") && line.contains("M ");
        wait_until("--stat shows the keys and the memory", || {
            printed().lines().any(has_row)
        });
    });
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_finds_hot_keys() {
    let builder = Server::builder().args("--maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    builder.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("MSET a 1 b 2 warm 3 d 4");
        client.pipeline(["GET warm"; 100]);
        let expected = "...summary...hot key found with counter: 10...keyname: ...warm...";
        assert_prints(&mut redis_cli(server, "--hotkeys"), expected);
    });
}

#[test]
#[ignore = "needs a stock server"]
fn the_redis_exporter_scrapes_without_an_error() {
    let builder = Server::builder().args("--slowlog-log-slower-than 0");
    builder.at_1_and_4_threads(|server| {
        server.client().pipeline(["SET a 1", "GET a", "NOPE"]);
        let (port, mut exporter) = (
            Port::reserve(),
            Command::new(stock_program("redis-exporter")),
        );
        exporter.arg(format!("-redis.addr=redis://127.0.0.1:{}", server.port()));
        exporter.arg(format!("-web.listen-address=127.0.0.1:{}", port.number()));
        exporter.args(["-export-client-list", "-include-config-metrics"]);
        let (_exporter, printed) = watch(server, exporter);
        let mut metrics = String::new();
        wait_until("the exporter answers", || {
            metrics = http(port.number(), "GET /metrics").unwrap_or_default();
            !metrics.is_empty()
        });
        let starts = [
            "redis_up 1",
            r#"redis_exporter_last_scrape_error{err=""} 0"#,
            r#"redis_commands_total{cmd="get"} 1"#,
            r#"redis_errors_total{err="ERR"} 1"#,
            r#"redis_db_keys{db="db0"} 1"#,
            "redis_config_maxclients ",
            "redis_slowlog_last_id ",
            "redis_connected_clients_details{",
        ];
        for start in starts {
            assert!(
                metrics.lines().any(|line| line.starts_with(start)),
                "no {start} in {metrics}"
            );
        }
        assert!(!printed().contains("level=error"), "{}", printed());
    });
}
