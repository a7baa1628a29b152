//! A server process with a port, a directory and a log of its own.

use super::{Client, Command, Port, Process, Stock, wait_until};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{self, ExitStatus, Stdio};
use tempfile::TempDir;

const LOG_LINES_SHOWN: usize = 40;

/// Runs `test` against a fresh server with 1 thread, then against one with 4.
#[track_caller]
pub fn at_1_and_4_threads(test: impl FnMut(&mut Server)) {
    Server::builder().at_1_and_4_threads(test);
}

/// How to start a server. It gets `--port`, `--dir`, `--bind 127.0.0.1` and `--save ""`, except
/// for those that the test's arguments or config file set.
#[derive(Clone)]
pub struct Builder {
    program: PathBuf,
    is_ours: bool,
    threads: Option<usize>,
    args: Vec<String>,
    config: Option<Vec<u8>>,
    files: Vec<(PathBuf, Vec<u8>)>,
    wrapper: Vec<String>,
    dropped_defaults: Vec<String>,
}

impl Builder {
    /// Any program that takes redis-server's arguments.
    pub fn for_program(program: impl Into<PathBuf>) -> Builder {
        Builder {
            program: program.into(),
            is_ours: false,
            threads: None,
            args: Vec::new(),
            config: None,
            files: Vec::new(),
            wrapper: Vec::new(),
            dropped_defaults: Vec::new(),
        }
    }

    /// The default is 4. A stock server ignores it.
    pub fn threads(mut self, threads: usize) -> Builder {
        self.threads = Some(threads);
        self
    }

    /// Adds arguments, written like a command: `.args("--appendonly yes --save '60 1'")`.
    pub fn args(mut self, args: impl Command) -> Builder {
        self.args.extend(texts(args));
        self
    }

    /// Starts from a config file with this content, kept at [`Server::config_path`].
    pub fn config(mut self, content: impl AsRef<[u8]>) -> Builder {
        self.config = Some(content.as_ref().to_vec());
        self
    }

    /// Puts a file in the data directory, which is also the working directory.
    pub fn file(mut self, name: impl Into<PathBuf>, content: impl AsRef<[u8]>) -> Builder {
        self.files.push((name.into(), content.as_ref().to_vec()));
        self
    }

    /// Starts through a program that execs the server: `.under("prlimit --nofile=64")`.
    pub fn under(mut self, wrapper: impl Command) -> Builder {
        self.wrapper = texts(wrapper);
        self
    }

    /// Leaves one of `save`, `bind`, `dir` and `threads` at the server's own default.
    pub fn server_default(mut self, setting: &str) -> Builder {
        self.dropped_defaults.push(setting.to_owned());
        self
    }

    /// Starts the server and waits until it answers and has loaded its data.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts the server without waiting for it.
    #[track_caller]
    pub fn spawn(&self) -> Server {
        let mut server = Server {
            process: None,
            setup: self.clone(),
            port: Port::reserve(),
            root: TempDir::with_prefix("slotwise-").expect("a temporary directory"),
        };
        write_file(&server.log_path(), b"");
        fs::create_dir(server.dir()).expect("a data directory");
        if let Some(config) = &self.config {
            write_file(&server.config_path(), config);
        }
        for (name, content) in &self.files {
            write_file(&server.dir().join(name), content);
        }
        server.respawn();
        server
    }

    /// Runs a start-up that must fail, and returns all that it printed.
    #[track_caller]
    pub fn fail_to_start(&self) -> String {
        self.spawn().failure_message()
    }

    #[track_caller]
    pub fn at_1_and_4_threads(&self, mut test: impl FnMut(&mut Server)) {
        for threads in [1, 4] {
            test(&mut self.clone().threads(threads).start());
        }
    }

    /// The value that the test itself gives a setting, as an argument or in its config file.
    fn given(&self, setting: &str) -> Option<String> {
        let flag = format!("--{setting}");
        if let Some(at) = self.args.iter().rposition(|arg| *arg == flag) {
            return Some(self.args.get(at + 1).cloned().unwrap_or_default());
        }
        let config = String::from_utf8_lossy(self.config.as_deref()?);
        config.lines().rev().find_map(|line| {
            let (name, value) = line.trim().split_once(char::is_whitespace)?;
            let is_named = name.eq_ignore_ascii_case(setting);
            is_named.then(|| value.trim().to_owned())
        })
    }
}

/// Killed when dropped. A server that crashed unnoticed fails its test then.
pub struct Server {
    process: Option<Process>,
    setup: Builder,
    port: Port,
    root: TempDir,
}

impl Server {
    /// Our server, with default settings.
    #[track_caller]
    pub fn start(threads: usize) -> Server {
        Server::builder().threads(threads).start()
    }

    pub fn builder() -> Builder {
        match std::env::var_os("SLOTWISE_TEST_AGAINST") {
            Some(program) => Builder::for_program(program),
            None => Builder {
                is_ours: true,
                ..Builder::for_program(env!("CARGO_BIN_EXE_slotwise"))
            },
        }
    }

    pub fn stock(stock: Stock) -> Builder {
        Builder::for_program(stock.program())
    }

    pub fn port(&self) -> u16 {
        let given = self.setup.given("port").and_then(|port| port.parse().ok());
        given.unwrap_or(self.port.number())
    }

    pub fn threads(&self) -> usize {
        self.setup.threads.unwrap_or(4)
    }

    pub fn dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    pub fn config_path(&self) -> PathBuf {
        self.root.path().join("redis.conf")
    }

    fn log_path(&self) -> PathBuf {
        self.root.path().join("output")
    }

    /// What the server has printed since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).expect("the log")).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || {
            self.log().contains(text)
        });
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port()).expect("the server accepts a connection")
    }

    /// A client that has switched to RESP3.
    #[track_caller]
    pub fn client3(&self) -> Client {
        let mut client = self.client();
        client.call("HELLO 3").field("proto").expect("3");
        client
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("a running server").pid()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: libc::c_int) {
        let process = self.process.as_mut().expect("a running server");
        process.signal(signal);
    }

    /// Stops every thread where it is, with the sockets left open, until [`Server::thaw`].
    #[track_caller]
    pub fn freeze(&mut self) {
        self.signal(libc::SIGSTOP);
        let status = format!("/proc/{}/status", self.pid());
        wait_until("the server is frozen", || {
            fs::read_to_string(&status).is_ok_and(|status| status.contains("State:\tT"))
        });
    }

    #[track_caller]
    pub fn thaw(&mut self) {
        self.signal(libc::SIGCONT);
    }

    /// kill -9, and waits for the end.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(libc::SIGKILL);
        self.wait_for_exit();
    }

    /// SIGTERM, and waits for a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(libc::SIGTERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "SIGTERM ended the server with {status}");
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let mut process = self.process.take().expect("a running server");
        process.wait_for_exit()
    }

    /// Starts again on the same port and directory, after a [`Server::stop`] if it still runs.
    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_with(|same| same);
    }

    /// The same with changes: `server.restart_with(|same| same.threads(3).args("--appendonly no"))`.
    #[track_caller]
    pub fn restart_with(&mut self, change: impl FnOnce(Builder) -> Builder) {
        let config_before = self.setup.config.clone();
        self.setup = change(self.setup.clone());
        self.stop_if_running();
        if let Some(config) = &self.setup.config
            && self.setup.config != config_before
        {
            write_file(&self.config_path(), config);
        }
        self.respawn();
        self.wait_until_ready();
    }

    /// Runs a restart that must fail, and returns all that it printed.
    #[track_caller]
    pub fn fail_to_restart(&mut self) -> String {
        self.respawn();
        self.failure_message()
    }

    /// As [`Server::restart`], without waiting for the server to be ready.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.stop_if_running();
        let log = File::create(self.log_path()).expect("a log file");
        let line = self.command_line();
        let mut command = process::Command::new(&line[0]);
        command
            .args(&line[1..])
            .current_dir(self.dir())
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("a log file"))
            .stderr(log);
        self.process = Some(Process::spawn(command));
    }

    /// Ready is any answer to PING but LOADING: a server that wants a password is ready too.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let port = self.port();
        let process = self.process.as_mut().expect("a running server");
        wait_until("the server answers", || {
            assert_eq!(process.exit_status(), None, "the server did not start");
            let reply = Client::connect(port).and_then(|mut client| client.try_call("PING"));
            reply.is_ok_and(|reply| !reply.matches("-LOADING ..."))
        });
    }

    #[track_caller]
    fn stop_if_running(&mut self) {
        if self.process.is_some() {
            self.stop();
        }
    }

    #[track_caller]
    fn failure_message(&mut self) -> String {
        let status = self.wait_for_exit();
        assert_eq!(status.code(), Some(1), "start-up ended with {status}");
        self.log()
    }

    fn command_line(&self) -> Vec<String> {
        let setup = &self.setup;
        let text = |path: &Path| path.display().to_string();
        let mut line = setup.wrapper.clone();
        line.push(text(&setup.program));
        line.extend(setup.config.is_some().then(|| text(&self.config_path())));
        let defaults = [
            ("port", Some(self.port.number().to_string())),
            ("bind", Some("127.0.0.1".to_owned())),
            ("dir", Some(text(&self.dir()))),
            ("save", Some(String::new())),
            ("threads", setup.is_ours.then(|| self.threads().to_string())),
        ];
        for (setting, value) in defaults {
            let is_dropped = setup.dropped_defaults.iter().any(|name| name == setting);
            if let Some(value) = value.filter(|_| !is_dropped && setup.given(setting).is_none()) {
                line.extend([format!("--{setting}"), value]);
            }
        }
        line.extend(setup.args.iter().cloned());
        line
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let status = self.process.take().and_then(|mut it| it.exit_status());
        let crash = status.filter(|status| !status.success());
        if crash.is_some() || std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            let command = super::show(self.command_line());
            eprintln!("--- {command}\n{}", tail.join("\n"));
        }
        match crash {
            Some(status) if std::thread::panicking() => eprintln!("--- it died: {status}"),
            Some(status) => panic!("the server died: {status}"),
            None => {}
        }
    }
}

fn texts(words: impl Command) -> Vec<String> {
    let words = words.words().into_iter();
    words
        .map(|word| String::from_utf8(word).expect("an argument in UTF-8"))
        .collect()
}

fn write_file(path: &Path, content: &[u8]) {
    fs::create_dir_all(path.parent().expect("a directory")).expect("a directory");
    fs::write(path, content).expect("a file");
}
