use super::*;

fn after_setting(name: &str, text: &str) -> String {
    match Config::default().with_changes(&[(name, text)]) {
        Ok(config) => value(&config, name),
        Err(error) => error.to_string().replace(
            &format!("ERR CONFIG SET failed (possibly related to argument '{name}') "),
            "",
        ),
    }
}

use crate::config::choices::Permission;

#[test]
#[rustfmt::skip]
fn values_are_read_shown_and_refused_as_in_redis() {
    for (name, text, expected) in [
        ("maxmemory", "1g", "1000000000"),
        ("maxmemory", "1Gb", "1073741824"),
        ("MAXMEMORY", "18446744073709551615", "18446744073709551615"),
        ("maxmemory", "-1", "- argument must be a memory value"),
        ("maxmemory", "1.5gb", "- argument must be a memory value"),
        ("maxmemory", "99999999999gb", "- argument must be a memory value"),
        ("proto-max-bulk-len", "1m", "- argument must be between 1048576 and 9223372036854775807 inclusive"),
        ("port", "65536", "- argument must be between 0 and 65535 inclusive"),
        ("timeout", "1k", "- argument couldn't be parsed into an integer"),
        ("hz", "1000", "500"),
        ("repl-backlog-size", "1", "16384"),
        ("list-max-ziplist-size", "-5", "-5"),
        ("appendonly", "YES", "yes"),
        ("slave-read-only", "1", "- argument must be 'yes' or 'no'"),
        ("appendfsync", "x", "- argument(s) must be one of the following: everysec, always, no"),
        ("oom-score-adj", "relative", "yes"),
        ("oom-score-adj-values", "1 2", "- wrong number of arguments"),
        ("maxmemory-clients", "5%", "5%"),
        ("maxmemory-clients", "101%", "- percentage argument must be less or equal to 100"),
        ("save", "", ""),
        ("save", "10 1  20 0", "10 1 20 0"),
        ("save", "10", "- Invalid save parameters"),
        ("save", "0 1", "- Invalid save parameters"),
        ("bind", "127.0.0.1 -::1", "127.0.0.1 -::1"),
        ("bind", "", ""),
        ("notify-keyspace-events", "EKg$lshzxetd", "AKE"),
        ("notify-keyspace-events", "mnKl", "lnKm"),
        ("notify-keyspace-events", "Q", "- Invalid event class character. Use 'Ag$lshzxeKEtmdn'."),
        ("client-output-buffer-limit", "replica 1kb 2 3", "normal 0 0 0 slave 1024 2 3 pubsub 33554432 8388608 60"),
        ("client-output-buffer-limit", "master 1 2 3", "- Invalid client class specified in buffer limit configuration."),
        ("client-output-buffer-limit", "normal 1 2", "- Wrong number of arguments in buffer limit configuration."),
        ("latency-tracking-info-percentiles", "0 50.0 100 1.1234567", "0 50 100 1.123457"),
        ("shutdown-on-sigint", "force NOW default", "now force"),
        ("shutdown-on-sigint", "save nosave", "- shutdown options SAVE and NOSAVE can't be used simultaneously"),
        ("dbfilename", "../a", "- dbfilename can't be a path, just a filename"),
        ("dir", "/dev/null", "- Not a directory"),
        ("cluster-announce-hostname", "a_b", "- Hostnames may only contain alphanumeric characters, hyphens or dots"),
        ("replica-announce-ip", "a\r\nrole:master", "- argument must be UTF-8 text without control characters"),
        ("active-defrag-ignore-bytes", "1mb", "1048576"),
        ("active-defrag-cycle-min", "0", "- argument must be between 1 and 99 inclusive"),
        ("threads", "2", "- can't set immutable config"),
        ("nope", "1", "ERR Unknown option or number of arguments for CONFIG SET - 'nope'"),
    ] {
        assert_eq!(after_setting(name, text), expected, "{name} {text}");
    }
}

#[test]
fn a_setting_is_named_once_in_a_change() {
    let pairs = [("replica-priority", "1"), ("slave-priority", "2")];
    let error = Config::default().with_changes(&pairs).unwrap_err();
    assert!(
        error
            .to_string()
            .ends_with("'slave-priority') - duplicate parameter")
    );
}

#[test]
fn protected_settings_need_permission() {
    let refusal = |permission, is_local, server_is_loading| {
        let config = Config {
            enable_protected_configs: permission,
            ..Config::default()
        };
        let caller = Caller {
            is_local,
            server_is_loading,
        };
        let checked = config.check_may_change(&[("hz", "5"), ("DIR", "/")], caller);
        checked
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default()
    };
    assert!(refusal(Permission::No, true, false).ends_with("can't set protected config"));
    assert!(refusal(Permission::Local, false, false).ends_with("can't set protected config"));
    assert_eq!(refusal(Permission::Local, true, false), "");
    assert_eq!(refusal(Permission::Yes, false, false), "");
    assert!(refusal(Permission::Yes, true, true).starts_with("LOADING"));
}

#[test]
fn patterns_match_aliases_but_not_hidden_settings() {
    let names = |pattern: &str| -> Vec<_> {
        Config::default()
            .get(pattern.as_bytes())
            .into_iter()
            .map(|(name, _)| name)
            .collect()
    };
    assert_eq!(names("*-PRIORITY"), ["replica-priority", "slave-priority"]);
    assert_eq!(names("key-load-dela?"), [""; 0]);
    assert_eq!(names("key-load-delay"), ["key-load-delay"]);
}

#[test]
fn a_setting_without_effect_is_announced_once() {
    let started = loaded("io-threads 4\nactivedefrag no\nio-threads 2").unwrap();
    let notice = started.no_effect_notice(&Config::default()).unwrap();
    assert!(notice.ends_with(": activedefrag, io-threads"), "{notice}");
    let changed = started.with_changes(&[("activedefrag", "yes")]).unwrap();
    assert_eq!(changed.no_effect_notice(&started), None);
}

#[test]
fn no_two_settings_share_a_name() {
    for setting in table::all() {
        assert!(
            setting
                .names()
                .all(|name| std::ptr::eq(table::find(name.as_bytes()).unwrap(), setting))
        );
    }
}
