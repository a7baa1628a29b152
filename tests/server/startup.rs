//! Starting on good hosts and bad ones, and stopping.

use crate::support::*;
use std::os::unix::process::CommandExt;
use std::process::Command;

const BINARY: &str = env!("CARGO_BIN_EXE_slotwise");

#[track_caller]
fn assert_one_line(message: &str, words: &[&str]) {
    let lines: Vec<_> = message
        .lines()
        .filter(|line| line.starts_with("slotwise: "))
        .collect();
    assert!(
        lines.len() == 1 && words.iter().all(|word| lines[0].contains(word)),
        "{message}"
    );
}

/// Starts the server in a process that `cripple` has changed, and returns its complaint.
fn failure_after(cripple: impl Fn() -> libc::c_int + Send + Sync + 'static) -> String {
    let (port, dir) = (Port::reserve(), tempfile::tempdir().unwrap());
    let mut command = Command::new(BINARY);
    command
        .args(["--bind", "127.0.0.1", "--port", &port.number().to_string()])
        .current_dir(&dir);
    command.stderr(std::fs::File::create(dir.path().join("errors")).unwrap());
    // SAFETY: each `cripple` only makes system calls.
    unsafe {
        command.pre_exec(move || {
            if cripple() < 0 {
                Err(std::io::Error::last_os_error())
            } else {
                Ok(())
            }
        });
    }
    assert_eq!(Process::spawn(command).wait_for_exit().code(), Some(1));
    std::fs::read_to_string(dir.path().join("errors")).unwrap()
}

#[test]
fn a_taken_port_stops_start_up() {
    let first = Server::start(1);
    let message = Server::builder()
        .args(args!["--port", first.port()])
        .fail_to_start();
    assert_one_line(&message, &["in use", "--port"]);
    first.client().check("PING => PONG");
}

#[test]
fn a_bad_setting_stops_start_up() {
    assert_one_line(
        &Server::builder().args("--databases none").fail_to_start(),
        &["databases"],
    );
    assert_one_line(
        &Server::builder().config("protcted-mode no").fail_to_start(),
        &["protected-mode"],
    );
}

#[test]
fn blocked_io_uring_stops_start_up() {
    let message = failure_after(|| {
        let step = |code: u32, skip_if_not, k| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf: skip_if_not,
            k,
        };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(
                libc::BPF_JMP | libc::BPF_JEQ,
                1,
                libc::SYS_io_uring_setup as u32,
            ),
            step(
                libc::BPF_RET,
                0,
                libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
            ),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog {
            len: 4,
            filter: filter.as_mut_ptr(),
        };
        // SAFETY: the program is valid, and outlives the call that copies it.
        unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program)
        }
    });
    assert_one_line(&message, &["io_uring is blocked", "seccomp"]);
}

#[test]
fn too_little_locked_memory_stops_start_up() {
    let limit = libc::rlimit {
        rlim_cur: 64 << 10,
        rlim_max: 64 << 10,
    };
    // SAFETY: the call takes a valid `rlimit`.
    let message = failure_after(move || unsafe { libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit) });
    assert_one_line(&message, &["locked memory, 64 KB", "ulimit -l"]);
}

#[test]
fn an_old_kernel_stops_start_up() {
    /// Has `uname` report Linux 2.6.
    const UNAME26: libc::c_ulong = 0x002_0000;
    // SAFETY: the call takes no pointer.
    let message = failure_after(|| unsafe { libc::personality(UNAME26) });
    assert_one_line(&message, &["Linux 2.6", "5.8"]);
}

#[test]
fn sigterm_and_sigint_stop_the_server_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        at_1_and_4_threads(|server| {
            let mut client = server.client();
            client.send("BLPOP a b 0");
            server.signal(signal);
            assert_eq!(server.wait_for_exit().code(), Some(0));
            client.expect_closed();
        });
    }
}

#[test]
fn the_thread_count_follows_affinity_and_may_exceed_it() {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let allowed = status
        .lines()
        .find_map(|line| line.strip_prefix("Cpus_allowed_list:"))
        .unwrap();
    let cpu = allowed.trim().split([',', '-']).next().unwrap();
    let on_one_cpu = || Server::builder().under(["taskset", "-c", cpu]);
    let server = on_one_cpu().server_default("threads").start();
    server
        .client()
        .check(r#"CONFIG GET threads => ["threads", "1"]"#);
    let server = on_one_cpu().threads(7).args("--pin-threads yes").start();
    server
        .client()
        .check("MSET a 1 b 2 c 3 d 4\nRENAME a b\nDBSIZE => 3");
}

#[test]
fn help_and_version_say_what_they_should() {
    let output =
        |flag| String::from_utf8(Command::new(BINARY).arg(flag).output().unwrap().stdout).unwrap();
    assert!(output("--version").contains(env!("CARGO_PKG_VERSION")));
    assert!(
        ["--port", "--threads", "redis.conf"]
            .iter()
            .all(|word| output("--help").contains(word))
    );
}

#[test]
#[ignore = "needs a stock server"]
fn redis_benchmark_runs_all_its_tests_without_a_complaint() {
    at_1_and_4_threads(|server| {
        for extra in [&[][..], &["-P", "16", "-r", "1000000"]] {
            let mut benchmark = Command::new(stock_program("redis-benchmark"));
            let output = benchmark
                .args(["-p", &server.port().to_string(), "-n", "800", "--csv"])
                .args(extra)
                .output()
                .unwrap();
            assert_eq!(String::from_utf8_lossy(&output.stderr), "");
            assert_eq!(
                String::from_utf8_lossy(&output.stdout).lines().count(),
                1 + 20
            );
        }
        assert_eq!(server.client().info_number("total_error_replies"), 0);
    });
}

#[test]
#[ignore = "needs a stock server"]
fn the_config_file_of_debians_redis_loads_and_is_rewritten_with_its_comments() {
    let stock = std::fs::read_to_string(stock_program("debian-redis.conf")).unwrap();
    // The test's own place for everything that the file puts elsewhere on the host. As in Redis,
    // a `dir` must exist even if a later one replaces it.
    let stock = stock.replace("\ndir /var/lib/redis\n", "\ndir .\n");
    let own = "--daemonize no --logfile '' --pidfile pid --bind 127.0.0.1";
    let port = Port::reserve();
    let server = Server::builder()
        .config(&stock)
        .args(own)
        .args(args!["--port", port.number()])
        .spawn();
    server.wait_for_log("Ready to accept connections");
    Client::connect(port.number())
        .unwrap()
        .check("CONFIG SET hz 17 => OK \n CONFIG REWRITE => OK");
    let rewritten = std::fs::read_to_string(server.config_path()).unwrap();
    let comments = |text: &str| text.lines().filter(|it| it.starts_with('#')).count();
    assert!(rewritten.contains("\nhz 17\n") && comments(&rewritten) >= comments(&stock));
}
