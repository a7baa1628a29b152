//! Connections that move between cores, which no client may notice.

use crate::support::*;
use crate::tls::Certificates;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const DEBUG: &str = "--enable-debug-command yes";

fn sum_over_shards(client: &mut Client, name: &str) -> i64 {
    let info = client.call("INFO shards").text();
    let fields = info.split([',', '\r']).filter_map(|it| it.split_once('='));
    let wanted = fields.filter(|(other, _)| *other == name);
    wanted.map(|(_, value)| value.parse::<i64>().unwrap()).sum()
}

/// Runs `work` over and over, and moves every client meanwhile, until there were so many moves.
fn while_moving(server: &Server, moves: i64, work: impl IntoIterator<Item: FnMut() + Send>) {
    let (mut admin, is_done) = (server.client(), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let workers = Vec::from_iter(work.into_iter().map(|mut work| {
            scope.spawn(move || {
                while !is_done.load(SeqCst) {
                    work();
                }
            })
        }));
        let moved = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let goal = moves + sum_over_shards(&mut admin, "clients_moved");
            wait_until("the clients have moved", || {
                admin.check("DEBUG MOVE-CLIENTS => OK");
                sum_over_shards(&mut admin, "clients_moved") >= goal
                    || workers.iter().any(|it| it.is_finished())
            });
        }));
        is_done.store(true, SeqCst);
        moved.unwrap();
    });
}

/// Pipelines that are cut anywhere, with state in the session and in the input between the pieces.
fn count(mut client: Client, key: &str) -> impl FnMut() + Send {
    let (mut rng, mut total) = (fastrand::Rng::with_seed(key.len() as u64), 0);
    let id = client.call("CLIENT ID").int();
    client.check(&format!("SELECT 3 => OK \n CLIENT SETNAME {key} => OK"));
    move || {
        let padding = "x".repeat([1, 100, 70_000][rng.usize(..3)]);
        let commands = [
            format!("WATCH {key}"),
            "MULTI".into(),
            format!("INCR {key}"),
            format!("SET {key}:padding {padding}"),
            "EXEC".into(),
            "CLIENT INFO".into(),
        ];
        let bytes = Vec::from_iter(commands.iter().flat_map(encode));
        let (first, rest) = bytes.split_at(rng.usize(..bytes.len()));
        client.send_raw(first);
        client.send_raw(rest);
        total += 1;
        let replies = commands.map(|_| client.read());
        replies[4].expect(&format!("[{total}, OK]"));
        let info = replies[5].text();
        for field in [
            format!("id={id} "),
            format!(" name={key} "),
            " db=3 ".into(),
        ] {
            assert!(info.contains(&field), "{info}");
        }
    }
}

#[test]
fn a_client_keeps_its_requests_and_its_session_on_every_kind_of_link() {
    let certificates = Certificates::new();
    for settings in [
        "--appendonly yes --appendfsync always",
        "--modern-io-uring no",
    ] {
        let port = Port::reserve();
        let builder = Server::builder()
            .args(DEBUG)
            .args(settings)
            .args("--unixsocket sock");
        let server = builder.args(certificates.settings("server", &port)).start();
        let (encrypted, _carrier) = certificates.connect(&port, "client", "");
        let local = Client::over(UnixStream::connect(server.dir().join("sock")).unwrap());
        let clients = [
            (server.client(), "plain"),
            (encrypted, "encrypted"),
            (local, "unix"),
        ];
        while_moving(
            &server,
            300,
            clients.map(|(client, key)| count(client, key)),
        );
    }
}

#[test]
fn a_moving_client_is_always_listed_and_can_be_killed() {
    let server = Server::builder().args(DEBUG).start();
    let mut killer = server.client();
    let kill_one = || {
        let mut victim = server.client();
        let id = victim.call("CLIENT ID").int();
        for _ in 0..5 {
            victim.check("PING => PONG");
            assert_ne!(killer.call(args!["CLIENT", "LIST", "ID", id]).text(), "");
        }
        killer.call(args!["CLIENT", "KILL", "ID", id]).expect("1");
        victim.expect_closed();
    };
    while_moving(&server, 300, [kill_one]);
    killer.wait_for_info("connected_clients", 1);
}

#[test]
fn clients_that_wait_or_listen_miss_nothing() {
    let server = Server::builder().args(DEBUG).start();
    let (mut writer, mut popper, mut subscriber) =
        (server.client(), server.client(), server.client());
    let (mut reader, mut told) = (server.client(), server.client3());
    let id = told.call("CLIENT ID").int();
    reader.check(&format!("CLIENT TRACKING ON REDIRECT {id} => OK"));
    let round = || {
        reader.call("GET cached");
        subscriber.call("SUBSCRIBE news");
        popper.send("BLPOP queue 0");
        writer.check("SET cached 1 => OK \n PUBLISH news x => 1 \n RPUSH queue job => 1");
        assert_eq!(told.read().items()[1].texts(), ["cached"]);
        subscriber.expect(r#"["message", "news", "x"]"#);
        subscriber.call("UNSUBSCRIBE");
        popper.expect(r#"["queue", "job"]"#);
    };
    while_moving(&server, 300, [round]);
}

#[test]
fn a_core_with_no_time_to_spare_gives_connections_away_unless_that_is_off() {
    let server = Server::builder()
        .threads(2)
        .args("--move-connections no")
        .start();
    // New connections go to the core with the fewest, so every second one is on the same core.
    let mut clients = Vec::from_iter((0..8).map(|_| server.client()));
    let mut admin = server.client();
    let work = "EVAL 'for i = 1, 20000 do end return redis.call(\"INCR\", KEYS[1])' 1 n";
    let mut round = || {
        for client in clients.iter_mut().step_by(2) {
            client.send_all([work; 512]);
        }
        for client in clients.iter_mut().step_by(2) {
            assert!([(); 512].map(|()| client.read().int()).is_sorted());
        }
    };
    round();
    assert_eq!(sum_over_shards(&mut admin, "clients_moved"), 0);
    admin.check("CONFIG SET move-connections yes => OK");
    wait_until("connections have moved", || {
        round();
        sum_over_shards(&mut admin, "clients_moved") > 0
    });
}

#[test]
fn a_client_that_calls_a_function_keeps_its_copy_of_the_library() {
    let server = Server::builder().args(DEBUG).start();
    let (mut client, mut total) = (server.client(), 0);
    let library = "#!lua name=counting\nlocal n = 0 redis.register_function('next', function() n = n + 1 return n end)";
    client.call(args!["FUNCTION", "LOAD", library]);
    let next = || {
        total += 1;
        assert_eq!(client.call("FCALL next 0").int(), total);
    };
    while_moving(&server, 50, [next]);
}
