use super::*;
use crate::config::{ChannelDefault::ResetChannels, Config, from_command_line};
use crate::protocol::{Protocol, Reply, split_words};
use proptest::prelude::*;
use std::fs;
use std::sync::Arc;

const HASH_OF_A: &str = "ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb";

fn catalog() -> Arc<Catalog> {
    let commands = [
        ("get", Categories::READ | Categories::STRING),
        ("getdel", Categories::WRITE | Categories::STRING),
        ("select", Categories::CONNECTION),
        ("auth", Categories::CONNECTION),
        ("publish", Categories::PUBSUB),
        ("config", Categories::SLOW),
        ("config|get", Categories::ADMIN),
        ("config|help", Categories::SLOW),
    ];
    Arc::new(Catalog::new(commands.into_iter().enumerate().map(
        |(id, (name, categories))| CommandInfo {
            id,
            name: name.to_owned(),
            categories,
            is_always_allowed: name == "auth",
        },
    )))
}

fn set(users: &mut Users, rules: &str) -> Result<Arc<User>, String> {
    let outcome = users.set_user(b"u", &split_words(rules.as_bytes()).unwrap(), ResetChannels);
    outcome
        .map(|()| users.get(b"u").unwrap().clone())
        .map_err(|error| error.to_string())
}

fn user(rules: &str) -> Arc<User> {
    set(&mut Users::new(catalog()), rules).unwrap()
}

fn listing(users: &Users) -> Vec<String> {
    users
        .iter()
        .map(|user| String::from_utf8(user.description()).unwrap())
        .collect()
}

/// A reply's words, without the lengths of its strings.
fn spoken(write: impl FnOnce(&mut Reply)) -> String {
    let mut reply = Reply::new(Protocol::Resp3);
    write(&mut reply);
    let lines = str::from_utf8(reply.bytes()).unwrap().lines();
    lines
        .filter(|line| !line.starts_with('$'))
        .collect::<Vec<_>>()
        .join(" ")
}

/// In `line`, `r:`, `w:` and `rw:` mark keys, `c:` a channel and `p:` a channel pattern.
fn verdict(user: &User, line: &str) -> String {
    let catalog = catalog();
    let words: Vec<_> = line.split(' ').collect();
    let (mut keys, mut channels) = (Vec::new(), Vec::new());
    for (mark, name) in words.iter().filter_map(|word| word.split_once(':')) {
        match mark {
            "r" => keys.push((name.as_bytes(), KeyAccess::READ)),
            "w" => keys.push((name.as_bytes(), KeyAccess::WRITE)),
            "rw" => keys.push((name.as_bytes(), KeyAccess::all())),
            "c" => channels.push(Channel::Name(name.as_bytes())),
            _ => channels.push(Channel::Pattern(name.as_bytes())),
        }
    }
    let command = catalog.find(words[0].as_bytes()).unwrap();
    let first_argument = words.get(1).map(|word| word.as_bytes());
    match user.check(&Request {
        command,
        first_argument,
        keys: &keys,
        channels: &channels,
    }) {
        Ok(()) => "OK".to_owned(),
        Err(denial) => format!("{} {}", denial.reason.name(), denial.object.escape_ascii()),
    }
}

#[test]
#[rustfmt::skip]
fn rules_are_described_as_by_redis() {
    for (rules, expected) in [
        ("", "off sanitize-payload resetchannels -@all"),
        ("ON nopass allkeys allchannels allcommands", "on nopass sanitize-payload ~* &* +@all"),
        ("nopass >a >a >b <b", &format!("off sanitize-payload #{HASH_OF_A} resetchannels -@all")),
        ("%R~A %w~b %W~A &c &c", "off sanitize-payload ~A %W~b resetchannels &c -@all"),
        ("+config|get +GETDEL +get +@read -config -get", "off sanitize-payload resetchannels -@all +getdel +@read -config -get"),
        ("(+get ~a) '(&* +@all)'", "off sanitize-payload resetchannels -@all (~a resetchannels -@all +get) (&* +@all)"),
        ("on >a ~* (+get) skip-sanitize-payload reset", "off sanitize-payload resetchannels -@all"),
    ] {
        assert_eq!(str::from_utf8(&user(rules).description()).unwrap(), format!("user u {expected}"));
    }
    assert_eq!(
        spoken(|reply| user("on >a ~a %R~b &c +get (+@all ~* &*)").write_details(reply)),
        format!("%6 flags ~2 on sanitize-payload passwords *1 {HASH_OF_A} commands -@all +get keys ~a %R~b channels &c \
                 selectors *1 %3 commands +@all keys ~* channels &*")
    );
}

#[test]
fn a_bad_rule_changes_nothing() {
    let mut users = Users::new(catalog());
    set(&mut users, "+get").unwrap();
    let before = listing(&users);
    for (rules, expected) in [
        ("on +nope", "modifier '+nope': Unknown command or category"),
        ("-@nope", "Unknown command or category"),
        ("+config|nope", "Unknown command or category"),
        ("-select|0", "Unknown command or category"),
        ("+config|get|port", "first-arg of a subcommand"),
        ("+select|", "Syntax error"),
        ("'+select|a b'", "Syntax error"),
        ("%~a", "Syntax error"),
        ("%RR~a", "Syntax error"),
        ("'~a b'", "Syntax error"),
        ("(on)", "modifier '(on)': Syntax error"),
        ("~* ~a", "Try 'resetkeys'"),
        ("&* &a", "Try 'resetchannels'"),
        ("<a", "does not exist"),
        (
            &format!("#{}", HASH_OF_A.to_uppercase()),
            "lowercase hexadecimal",
        ),
        (
            "on (+get ~a",
            "Unmatched parenthesis in acl selector starting at '(+get'.",
        ),
    ] {
        let error = set(&mut users, rules).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    assert!(users.set_user(b"a b", &["on"], ResetChannels).is_err());
    assert!(users.delete(&["u", "default"]).is_err());
    assert_eq!(listing(&users), before);
    assert_eq!(users.delete(&["u", "u", "v"]), Ok(1));
}

#[test]
fn a_request_must_fit_one_selector() {
    for (rules, line, expected) in [
        ("", "get", "command get"),
        ("", "auth", "OK"),
        ("+@string -@write", "get", "OK"),
        ("+@string -@write", "getdel", "command getdel"),
        ("+config", "config|get", "OK"),
        ("+config -config|get", "config|get", "command config|get"),
        ("+@all -@admin", "config|help", "OK"),
        ("+select|A", "select a", "OK"),
        ("+select|0", "select 1", "command select"),
        ("+select|0", "select", "command select"),
        ("+select|0 -@connection", "select 0", "command select"),
        ("+get %R~a* %W~b*", "get r:a1 w:b1", "OK"),
        ("+get %R~a* %W~a?", "get rw:a1", "key a1"),
        ("+get ~a", "get r:a r:A", "key A"),
        ("+publish &n.*", "publish c:n.1 p:n.*", "OK"),
        ("+publish &n.*", "publish p:n.1", "channel n.1"),
        ("+get ~a (+get ~b)", "get r:b", "OK"),
        ("+get ~a (+get ~b)", "get r:b r:a", "key a"),
        ("~* (+get)", "get r:a", "key a"),
    ] {
        assert_eq!(verdict(&user(rules), line), expected, "{rules}: {line}");
    }
}

#[test]
fn only_a_user_without_any_limit_is_unrestricted() {
    assert!(Users::new(catalog()).default_user().is_unrestricted());
    for (rules, expected) in [
        ("", true),
        ("-get +get", true),
        ("-config|get", false),
        ("resetkeys %R~*", false),
        ("resetchannels", false),
    ] {
        assert_eq!(
            user(&format!("+@all ~* &* {rules}")).is_unrestricted(),
            expected,
            "{rules}"
        );
    }
}

#[test]
fn unnamed_keys_and_open_subscriptions_have_checks_of_their_own() {
    let catalog = catalog();
    let request = Request {
        command: catalog.find(b"get").unwrap(),
        first_argument: None,
        keys: &[],
        channels: &[],
    };
    assert!(user("+get %R~*").may_reach_every_key(&request, KeyAccess::READ));
    assert!(!user("+get %W~* ~a* (~*)").may_reach_every_key(&request, KeyAccess::READ));
    assert!(user("(&a*)").may_stay_subscribed(Channel::Name(b"ab")));
    assert!(!user("(&a*)").may_stay_subscribed(Channel::Pattern(b"ab")));
}

#[test]
fn a_client_is_not_told_which_key_was_refused() {
    let (user, denial) = (user(""), |reason| Denial {
        reason,
        object: b"x",
    });
    assert_eq!(
        denial(Reason::Key).error(&user).text(),
        b"NOPERM No permissions to access a key"
    );
    assert_eq!(
        denial(Reason::Key).explanation(&user),
        b"User u has no permissions to access the 'x' key"
    );
    assert_eq!(
        denial(Reason::Command).message(&user),
        b"User u has no permissions to run the 'x' command"
    );
}

#[test]
fn logging_in_takes_an_enabled_user_and_a_password() {
    for (rules, expected) in [
        ("on >a", true),
        ("on >b >a >c", true),
        ("on nopass", true),
        ("on >A", false),
        ("on", false),
        (">a", false),
        ("nopass", false),
    ] {
        let mut users = Users::new(catalog());
        set(&mut users, rules).unwrap();
        assert_eq!(users.authenticate(b"u", b"a").is_ok(), expected, "{rules}");
    }
}

#[test]
fn users_come_from_the_settings() {
    let start = |options: &str| {
        let config = from_command_line(format!("slotwise {options}").split(' ')).unwrap();
        Users::from_config(catalog(), &config).map_err(|error| error.to_string())
    };
    let users =
        start("--requirepass a --acl-pubsub-default allchannels --user u on (+get ~a)").unwrap();
    let default = format!("user default on sanitize-payload #{HASH_OF_A} ~* &* +@all");
    assert_eq!(
        listing(&users),
        [
            &default,
            "user u on sanitize-payload &* -@all (~a &* -@all +get)"
        ]
    );
    assert_eq!(
        listing(&start("--user default on").unwrap()),
        ["user default on sanitize-payload resetchannels -@all"]
    );
    assert!(
        start("--user u --user u")
            .unwrap_err()
            .contains("'u': Duplicate user found")
    );
    assert!(
        start("--user u secret")
            .unwrap_err()
            .ends_with("declaration 'u': Syntax error")
    );
    assert!(
        start("--aclfile /dev/null/a")
            .unwrap_err()
            .ends_with("'/dev/null/a': Not a directory")
    );
}

#[test]
fn a_file_loads_whole_or_not_at_all() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut users = Users::new(catalog());
    fs::write(
        &file,
        "\u{feff}# staff\r\n\r\nUSER   u\ton >it's (+get  ~a)\r\n",
    )
    .unwrap();
    users.load_file(file.path(), ResetChannels).unwrap();
    assert_eq!(
        verdict(users.authenticate(b"u", b"it's").unwrap(), "get r:a"),
        "OK"
    );

    let before = listing(&users);
    fs::write(
        &file,
        "user a\nuser a\nusr b\nuser c +nope\nuser d secret\nuser e (",
    )
    .unwrap();
    let error = users
        .load_file(file.path(), ResetChannels)
        .unwrap_err()
        .to_string();
    assert_eq!(
        error.replace(file.path().to_str().unwrap(), "f"),
        "ERR WARNING: Duplicate user 'a' found on line 2. \
         f:3 should start with user keyword followed by the username. \
         f:4: Error in applying operation '+nope': Unknown command or category name in ACL. \
         f:5: Syntax error. f:6: Unmatched parenthesis in selector definition. \
         WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
    );
    assert_eq!(listing(&users), before);
}

#[test]
fn the_log_counts_repeats_and_stays_bounded() {
    let mut log = DenialLog::default();
    let record = |log: &mut DenialLog, object: &[u8], now_ms| {
        let denial = Denial {
            reason: Reason::Key,
            object,
        };
        let attempt = Attempt {
            denial,
            context: Context::Script,
            username: b"u",
            client_info: b"id=1",
        };
        log.record(&attempt, now_ms, 2);
    };
    record(&mut log, b"a", 0);
    record(&mut log, b"b", 1);
    record(&mut log, b"a", 60_000);
    assert_eq!(
        spoken(|reply| log.write_latest(1, 60_500, reply)),
        "*1 %10 count :2 reason key context lua object a username u age-seconds ,0.5 client-info id=1 \
         entry-id :0 timestamp-created :0 timestamp-last-updated :60000"
    );
    record(&mut log, b"a", 120_001);
    record(&mut log, &vec![b'x'; 1 << 20], 120_002);
    let all = spoken(|reply| log.write_latest(10, 120_002, reply));
    assert!(all.starts_with("*2 ") && all.contains("entry-id :3") && all.len() < 5000);
    log.clear();
    assert_eq!(spoken(|reply| log.write_latest(10, 0, reply)), "*0");
    assert_eq!((log.total(Reason::Key), log.total(Reason::Auth)), (5, 0));
}

const ANY_RULE: &str = "on|nopass|>a|[+-](@all|@slow|@string|@connection|get|config|config\\|get|select\\|[0)'])\
                        |(~|%R~|%W~|%RW~|&)[a*)\"#é]{0,2}|\\((\\+get|\"~a\\)\"|\"&'\"|%RW~\\*| ){0,4}\\)";

proptest! {
    #![proptest_config(crate::seeded(32))]

    #[test]
    fn saved_users_load_with_the_same_rights(name in "u?", rules in prop::collection::vec(ANY_RULE, 0..12)) {
        let mut users = Users::new(catalog());
        for rule in &rules {
            // A refused rule changes nothing, which is as good a case as any.
            let _ = users.set_user(name.as_bytes(), &[rule], ResetChannels);
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        let config = Config { file: Some(file.path().into()), ..Config::default() };
        config.rewrite_file(&[users.config_lines(&config)]).unwrap();
        let config = from_command_line(["slotwise".as_ref(), file.path()]).unwrap();
        let from_config = Users::from_config(catalog(), &config).unwrap();
        let mut from_file = Users::new(catalog());
        users.save_file(file.path()).unwrap();
        from_file.load_file(file.path(), ResetChannels).unwrap();

        for loaded in [from_config, from_file] {
            prop_assert_eq!(listing(&loaded), listing(&users));
            for (new, old) in loaded.iter().zip(users.iter()) {
                for line in ["get r:a", "get w:a)", "getdel", "select 0", "config|get", "config|help", "publish c:a"] {
                    prop_assert_eq!(verdict(new, line), verdict(old, line));
                }
            }
        }
    }
}
