//! The process: its listeners, its files, its settings at run time, its limits and its end.

use crate::support::*;
use std::fs;
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

fn refusal(setting: &str, reason: &str) -> String {
    format!("-ERR CONFIG SET failed (possibly related to argument '{setting}') - {reason}")
}

#[test]
fn it_listens_on_ipv6_and_on_a_unix_socket() {
    let args =
        "--bind 127.0.0.1 ::1 --unixsocket redis.sock --unixsocketperm 640 --pidfile redis.pid";
    Server::builder().args(args).at_1_and_4_threads(|server| {
        let (socket, pid_file) = (
            server.dir().join("redis.sock"),
            server.dir().join("redis.pid"),
        );
        // A socket that a crash left behind is replaced.
        server.kill();
        server.restart();
        let mut over_ipv6 =
            Client::over(TcpStream::connect((Ipv6Addr::LOCALHOST, server.port())).unwrap());
        over_ipv6.check("SET a 1\nCLIENT INFO => ... addr=[::1]:...");
        let mut local = Client::over(UnixStream::connect(&socket).unwrap());
        local.check("INCR a => 2\nCLIENT INFO => ... addr=redis.sock:0 ... flags=U ...");
        assert_eq!(
            fs::metadata(&socket).unwrap().permissions().mode() & 0o777,
            0o640
        );
        assert_eq!(
            fs::read_to_string(&pid_file).unwrap(),
            format!("{}\n", server.pid())
        );
        server.stop();
        assert!(!socket.exists() && !pid_file.exists());
    });
}

#[test]
fn a_unix_socket_never_replaces_a_file() {
    let builder = Server::builder()
        .file("precious", "data")
        .args("--unixsocket precious");
    assert!(
        builder
            .fail_to_start()
            .contains("Failed opening Unix socket \"precious\"")
    );
}

#[test]
fn sockets_get_their_keepalive_and_their_mark() {
    let server = Server::builder()
        .args("--tcp-keepalive 45 --socket-mark-id 7")
        .start();
    server.wait_for_log(&format!(" PID: {}", server.pid()));
    let mut client = server.client();
    client.check("PING");
    let sockets = || {
        let mut list = std::process::Command::new("ss");
        list.args(["-Htnoe", &format!("sport = :{}", server.port())]);
        Value::Simple(String::from_utf8(list.output().unwrap().stdout).unwrap())
    };
    wait_until("a probe is due in seconds", || {
        sockets().matches("...timer:(keepalive,...sec,...")
    });
    // Only a process with CAP_NET_ADMIN may mark a socket.
    let has_said_so = server.log().contains("socket-mark-id has no effect");
    assert_ne!(sockets().matches("...fwmark:0x7..."), has_said_so);
}

#[test]
fn port_and_bind_change_at_once_or_not_at_all() {
    at_1_and_4_threads(|server| {
        let (mut client, free, taken) = (server.client(), Port::reserve(), Port::reserve());
        let (free, taken, old) = (free.number(), taken.number(), server.port());
        let _rival = TcpListener::bind(("127.0.0.1", taken)).unwrap();
        let reply = client.call(format!(
            "CONFIG SET maxclients 77 loglevel nothing port {taken}"
        ));
        reply.expect(&refusal("port", "Unable to listen on this port..."));
        client.check(&format!(r#"CONFIG GET port => ["port", "{old}"]"#));
        assert_ne!(server.client().info("maxclients"), "77");

        client.check(&format!("CONFIG SET port {free} => OK"));
        Client::connect(free).unwrap().check("PING => PONG");
        assert!(Client::connect(old).is_err());

        client.check("CONFIG SET bind '127.0.0.1 127.0.0.2' => OK");
        Client::over(TcpStream::connect(("127.0.0.2", free)).unwrap()).check("PING => PONG");
        let _rival = TcpListener::bind(("127.0.0.3", free)).unwrap();
        let reply = client.call("CONFIG SET bind 127.0.0.3");
        reply.expect(&refusal("bind", "Failed to bind to specified addresses."));
        server.wait_for_log("cannot listen on 127.0.0.3");
        let listener = Client::connect(free).unwrap().info("listener0");
        assert_eq!(
            listener,
            format!("name=tcp,bind=127.0.0.1,bind=127.0.0.2,port={free}")
        );
    });
}

#[test]
fn config_set_reaches_every_core_and_the_process() {
    let builder = Server::builder()
        .args("--enable-protected-configs yes")
        .file("sub/file", "");
    builder.at_1_and_4_threads(|server| {
        let mut clients = Vec::from_iter((0..4).map(|_| server.client()));
        clients.iter_mut().for_each(|client| client.check("PING"));
        clients[0].check("CONFIG SET set-max-intset-entries 0 dir sub maxclients 4 oom-score-adj absolute oom-score-adj-values '901 902 903'");
        for (client, key) in clients.iter_mut().zip(["a", "b", "c", "d"]) {
            client.check(&format!("SADD {key} 1\nOBJECT ENCODING {key} => \"listpack\""));
        }
        let about = |name| format!("/proc/{}/{name}", server.pid());
        assert!(fs::read_link(about("cwd")).unwrap().ends_with("data/sub"));
        assert_eq!(fs::read_to_string(about("oom_score_adj")).unwrap(), "901\n");
        server.client().expect("-ERR max number of clients reached");
        clients[0].wait_for_info("rejected_connections", 1);
        let reply = clients[0].call("CONFIG SET maxclients 4000000000");
        reply.expect(&refusal("maxclients", "The operating system is not able to handle ..."));

        clients[0].check("CONFIG SET activedefrag yes\nCONFIG SET activedefrag no");
        clients[0].check("CONFIG SET loglevel nothing\nCONFIG SET dynamic-hz no");
        assert_eq!(server.log().matches("no effect in Slotwise").count(), 1);
    });
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_survives_a_restart() {
    let builder = Server::builder().config("# Ours.\nhz 20\n");
    builder.at_1_and_4_threads(|server| {
        server
            .client()
            .check("CONFIG SET hz 30 timeout 600\nCONFIG REWRITE => OK");
        assert!(
            fs::read_to_string(server.config_path())
                .unwrap()
                .starts_with("# Ours.\nhz 30\n")
        );
        server.restart();
        server
            .client()
            .check(r#"CONFIG GET hz timeout => ["hz", "30", "timeout", "600"]"#);
    });
    Server::start(1)
        .client()
        .check("CONFIG REWRITE => -ERR The server is running without a config file");
}

#[test]
fn an_automatic_thread_count_stays_automatic() {
    let server = Server::builder()
        .config("")
        .server_default("threads")
        .start();
    let mut client = server.client();
    let threads = client.info("threads");
    client.check(&format!(
        "CONFIG SET threads {threads} => OK\nCONFIG REWRITE => OK"
    ));
    client
        .call("CONFIG SET threads 0")
        .expect(&refusal("threads", "can't set immutable config"));
    assert!(
        !fs::read_to_string(server.config_path())
            .unwrap()
            .contains("\nthreads")
    );
}

#[test]
fn shutdown_checks_its_options_and_exits() {
    at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            "
            SHUTDOWN SAVE NOSAVE => -ERR syntax error
            SHUTDOWN ABORT NOW   => -ERR syntax error
            SHUTDOWN SOON        => -ERR syntax error
            SHUTDOWN ABORT       => -ERR No shutdown in progress.
            ",
        );
        client.send("SHUTDOWN NOSAVE NOW FORCE");
        client.expect_closed();
        assert!(server.wait_for_exit().success());
    });
}

/// Stops a server that is not the test's child, however the test ends.
struct Daemon(u16);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = Client::connect(self.0).and_then(|mut client| client.try_call("SHUTDOWN NOSAVE"));
    }
}

#[test]
fn a_daemon_leaves_its_parent_and_logs_to_its_file() {
    let mut server = Server::builder()
        .args("--daemonize yes --pidfile pid --logfile log")
        .spawn();
    let daemon = Daemon(server.port());
    assert!(server.wait_for_exit().success());
    let pid = server.client().info("process_id");
    let read = |name| fs::read_to_string(server.dir().join(name));
    assert_eq!(read("pid").unwrap().trim(), pid);
    drop(daemon);
    wait_until("the pid file is gone", || read("pid").is_err());
    assert!(read("log").unwrap().contains(&format!("{pid}:M ")));
    assert_eq!(server.log(), "");
}

#[test]
fn systemd_is_told_of_readiness_and_of_the_stop() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 256];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let builder = Server::builder().under(format!("env NOTIFY_SOCKET={}", path.display()));
    // As in Debian's unit file, supervision overrides `daemonize`.
    let mut server = builder.args("--supervised auto --daemonize yes").spawn();
    assert!(next().contains("READY=1\n"));
    assert_eq!(server.client().info("process_supervised"), "systemd");
    server.stop();
    assert_eq!(next(), "STOPPING=1\n");
}

#[test]
fn running_out_of_descriptors_is_survived() {
    at_1_and_4_threads(|server| {
        let (mut first, pid) = (server.client(), server.pid());
        first.check("SET a 1");
        let open = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
        let mut lower = std::process::Command::new("prlimit");
        lower.args([format!("--pid={pid}"), format!("--nofile={}", open + 4)]);
        assert!(lower.status().unwrap().success());
        let mut crowd = Vec::from_iter((0..16).map(|_| server.client()));
        server.wait_for_log("Cannot accept a connection: Too many open files");
        first.check("INCR a => 2\nINFO");
        let mut last = crowd.pop().unwrap();
        drop(crowd);
        last.check("INCR a => 3");
    });
}

fn allow_open_files(count: u64) {
    let mut raise = std::process::Command::new("prlimit");
    raise.args([
        format!("--pid={}", std::process::id()),
        format!("--nofile={count}:"),
    ]);
    assert!(
        raise.status().unwrap().success(),
        "this test needs `ulimit -Hn` of {count}"
    );
}

#[test]
fn ten_thousand_idle_connections_cost_under_ten_kilobytes_each() {
    const CONNECTIONS: i64 = 10_000;
    allow_open_files(16_384);
    Server::builder()
        .args("--maxclients 10100")
        .at_1_and_4_threads(|server| {
            let mut admin = server.client();
            let fields = ["used_memory", "used_memory_rss"];
            let before = fields.map(|field| admin.info_number(field));
            let mut crowd = Vec::new();
            // In groups that fit the backlog.
            for _ in 0..CONNECTIONS / 250 {
                let mut group = Vec::from_iter((0..250).map(|_| server.client()));
                group.iter_mut().for_each(|client| client.send("PING"));
                group.iter_mut().for_each(|client| client.expect("PONG"));
                crowd.extend(
                    group
                        .iter()
                        .map(|client| reset_on_close(client).try_clone().unwrap()),
                );
            }
            assert_eq!(admin.info_number("connected_clients"), CONNECTIONS + 1);
            for (field, before) in fields.into_iter().zip(before) {
                let each = (admin.info_number(field) - before) / CONNECTIONS;
                println!("{field}: {each} bytes for each connection");
                assert!(each < 10_000, "{field} grew by {each} bytes for each");
            }
        });
}

/// Leaves no port in TIME_WAIT.
fn reset_on_close(client: &Client) -> &socket2::Socket {
    client.socket().set_linger(Some(Duration::ZERO)).unwrap();
    client.socket()
}

/// `SLOTWISE_CONNECTIONS=1000000` makes it a soak.
#[test]
fn connects_and_disconnects_leave_memory_flat() {
    const GROUP: usize = 50;
    const ROUNDS: usize = 10;
    const SMALLEST_ALLOCATION_BYTES: i64 = 8;
    let connections =
        std::env::var("SLOTWISE_CONNECTIONS").map_or(10_000, |it| it.parse().unwrap());
    at_1_and_4_threads(|server| {
        let mut admin = server.client();
        let descriptors = || {
            fs::read_dir(format!("/proc/{}/fd", server.pid()))
                .unwrap()
                .count()
        };
        let mut used_after = |connections: usize| {
            for _ in 0..connections / GROUP {
                let mut group = Vec::from_iter((0..GROUP).map(|_| server.client()));
                for client in &mut group {
                    reset_on_close(client);
                    client.send_raw("CLIENT SETNAME x\r\nGET a\r\n*2\r\n$3\r\nGE");
                }
                group.iter_mut().for_each(|client| client.expect("OK"));
            }
            admin.wait_for_info("connected_clients", 1);
            admin.info_number("used_memory")
        };
        let (mut used, open) = (vec![used_after(GROUP)], descriptors());
        // Recycled buffers grow now and then, to a bound. A leak grows in every round.
        let leak = SMALLEST_ALLOCATION_BYTES * (connections / ROUNDS) as i64;
        let has_flat_round = |used: &[i64]| used.windows(2).any(|pair| pair[1] - pair[0] < leak);
        while used.len() <= ROUNDS || !has_flat_round(&used) {
            used.push(used_after(connections / ROUNDS));
            let growth = used[used.len() - 1] - used[0];
            assert!(used.len() < 10 * ROUNDS && growth < 2 << 20, "{used:?}");
        }
        println!("used_memory after each round: {used:?}");
        wait_until("the sockets are closed", || descriptors() <= open);
    });
}

/// Debian's unit for Redis does that with `SystemCallFilter=~@privileged`.
#[test]
fn files_are_replaced_where_changing_an_owner_kills_the_process() {
    let instruction = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            1,
            libc::SYS_fchown as u32,
        ),
        instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
        instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // The filter holds for this thread alone, and for the server that it starts.
    let confined = std::thread::spawn(move || {
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        // SAFETY: the program outlives the call, which copies it.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
            assert_eq!(
                libc::prctl(
                    libc::PR_SET_SECCOMP,
                    libc::SECCOMP_MODE_FILTER,
                    &raw const program
                ),
                0
            );
        }
        let server = Server::builder().config("hz 20\n").start();
        (server.client()).check("SAVE => OK \n SAVE => OK \n CONFIG REWRITE => OK");
    });
    confined.join().unwrap();
}
