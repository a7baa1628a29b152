use super::deployment::replicated;
use super::*;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use tempfile::TempDir;

/// A script that logs its arguments, each in brackets and one call to a line, and then does `rest`.
struct Script(TempDir);

impl Script {
    fn new(rest: &str) -> Self {
        let script = Self(TempDir::new().unwrap());
        let text = format!("#!/bin/sh\necho \"$(printf '[%s]' \"$@\")\" >>\"$0.log\"\n{rest}\n");
        // Written by a child: a file that this process has open can leak into another test's child,
        // and then cannot be executed.
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", r#"printf %s "$0" >"$1""#, &text, &script.path()]);
        assert!(shell.status().unwrap().success());
        fs::set_permissions(script.path(), fs::Permissions::from_mode(0o755)).unwrap();
        script
    }

    fn path(&self) -> String {
        self.0.path().join("script").display().to_string()
    }

    fn calls(&self) -> Vec<String> {
        let log = fs::read_to_string(self.path() + ".log").unwrap_or_default();
        log.lines().map(str::to_owned).collect()
    }
}

/// Makes a sentinel run `script` once, for the event that says that the script was set.
fn run_once(script: &Script, periods: &str, name: &str) -> (Server, Client, Port) {
    let nobody = Port::reserve();
    let sentinel = sentinel("sentinel deny-scripts-reconfig no");
    let events = subscribe(&sentinel);
    sentinel.client().check(&format!(
        "SENTINEL DEBUG {periods}
         SENTINEL MONITOR '{name}' 127.0.0.1 {} 1
         SENTINEL SET '{name}' notification-script /missing => -ERR Notification script seems non existing or non executable
         SENTINEL SET '{name}' notification-script {} => OK",
        nobody.number(),
        script.path()
    ));
    (sentinel, events, nobody)
}

#[test]
fn exit_code_1_is_retried_and_no_shell_reads_the_arguments() {
    let script = Script::new(r#"exit $(($(wc -l <"$0.log") < 3 ? 1 : 2))"#);
    let (_sentinel, mut events, nobody) = run_once(&script, "script-retry-delay 10", "$(id);*");
    let (path, port) = (script.path(), nobody.number());
    assert_eq!(
        next_event(&mut events, "-script-error"),
        format!("{path} 0 2")
    );
    let call = format!("[+set][master $(id);* 127.0.0.1 {port} notification-script {path}]");
    assert_eq!(script.calls(), [call.as_str(); 3]);
}

#[test]
fn a_script_that_runs_too_long_is_killed() {
    let script = Script::new("exec sleep 30");
    let (sentinel, mut events, _nobody) = run_once(&script, "script-max-runtime 200", "m");
    let event = next_event(&mut events, "-script-timeout");
    let pid = event.rsplit(' ').next().unwrap();
    sentinel.client().wait_for(
        "SENTINEL PENDING-SCRIPTS",
        r#"[["argv", [...], "flags", "scheduled", "pid", "0", "run-delay", ..., "retry-num", "1"]]"#,
    );
    assert!(!fs::exists(format!("/proc/{pid}")).unwrap());
}

#[test]
fn a_script_inherits_no_socket_and_no_blocked_signal() {
    let script = Script::new(
        r#"ls -l /proc/$$/fd | grep -e socket: -e anon_inode: >>"$0.log"
           grep SigBlk /proc/self/status >>"$0.log"; exit 2"#,
    );
    let (_sentinel, mut events, _nobody) = run_once(&script, "script-retry-delay 10", "m");
    next_event(&mut events, "-script-error");
    assert_eq!(script.calls()[1..], ["SigBlk:\t0000000000000000"]);
}

#[test]
#[ignore = "needs a stock server"]
fn the_reconfig_script_is_told_of_the_new_master() {
    let [master, _other, preferred] = replicated(&Server::stock(Stock::Redis70));
    let script = Script::new("");
    let (old, new) = (master.port(), preferred.port());
    let sentinel = sentinel(&format!(
        "{}sentinel client-reconfig-script m {}",
        monitor(old, 1),
        script.path()
    ));
    let mut client = sentinel.client();
    client.wait_for(
        "SENTINEL REPLICAS m",
        r#"[... "slave-priority", "10", ...]"#,
    );
    client.wait_for("SENTINEL FAILOVER m", "OK");
    wait_until("the script has run", || !script.calls().is_empty());
    assert_eq!(
        script.calls(),
        [format!(
            "[m][leader][start][127.0.0.1][{old}][127.0.0.1][{new}]"
        )]
    );
}
