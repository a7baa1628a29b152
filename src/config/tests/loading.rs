use super::*;

#[test]
fn a_file_reads_the_same_from_any_editor() {
    let clean = "port 1\n# é\nrequirepass 'pä ss'\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{clean}");
    let variants: [Vec<u8>; 8] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        "\tPORT\t1 \n\n\u{feff}  RequirePass \"p\\xc3\\xa4 ss\"".into(),
        [b"# it's \xe9\xff\0\n", clean.as_bytes()].concat(),
    ];
    let files = Files::new();
    let expected = files.write("redis.conf", clean).load(&[]).unwrap();
    assert_eq!(expected.requirepass, Some("pä ss".into()));
    for variant in variants {
        fs::write(files.path("redis.conf"), &variant).unwrap();
        assert_eq!(files.load(&[]).unwrap(), expected, "{variant:?}");
    }
}

#[test]
#[rustfmt::skip]
fn a_fault_is_named_with_its_place() {
    for (text, expected) in [
        ("\n# a\nmaxmemroy 1", "@/redis.conf:3: 'maxmemroy': Bad directive or wrong number of arguments; the nearest setting is 'maxmemory'"),
        ("port 1 # web", "@/redis.conf:1: 'port 1 # web': wrong number of arguments; a comment needs a line of its own"),
        ("requirepass top secret", "@/redis.conf:1: 'requirepass': wrong number of arguments"),
        ("dir \"a", "@/redis.conf:1: Unbalanced quotes"),
        ("dir @/nowhere", "@/redis.conf:1: 'dir @/nowhere': No such file or directory"),
        ("unixsocketperm 800", "@/redis.conf:1: 'unixsocketperm 800': argument couldn't be parsed as an octal number"),
        ("threads 129", "@/redis.conf:1: 'threads 129': argument must be between 0 and 128 inclusive"),
        ("loadmodule json.so", "@/redis.conf:1: can't load \"json.so\""),
        ("sentinel myid 1", "@/redis.conf:1: sentinel directive while not in sentinel mode"),
        ("include @/gone", "can't open config file '@/gone': No such file or directory (included from @/redis.conf:1)"),
        ("include @/redis.conf", "@/redis.conf:1: includes nest more than 16 deep"),
        ("port 1\0\0 2", "can't open config file '@/redis.conf': line 1 holds a NUL byte"),
        ("aclfile a\nuser b", "@/redis.conf:2: users can't come from both"),
        ("cluster-enabled yes\nslaveof a 1", "replicaof directive not allowed in cluster mode"),
    ] {
        let error = loaded(text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn includes_load_in_order_and_start_from_dir() {
    let config = Files::new()
        .write(
            "redis.conf",
            "dir @/\nsave 1 1\ninclude conf.d/*.conf\ninclude none/*\nsave 4 4",
        )
        .write("conf.d/b.conf", "save 3 3")
        .write("conf.d/a.conf", "save 2 2")
        .write("conf.d/.swap.conf", "nonsense")
        .load(&["--save", "5", "5"]);
    assert_eq!(value(&config.unwrap(), "save"), "1 1 2 2 3 3 4 4 5 5");
    assert_eq!(
        value(&loaded("save 1 1\nsave ''\nsave 2 2").unwrap(), "save"),
        "2 2"
    );
}

#[test]
fn directives_of_other_modules_keep_their_place() {
    let files = Files::new();
    files.write(
        "redis.conf",
        "user a on\nrename-command keys ''\nSENTINEL myid 1",
    );
    let config = files.load(&["--sentinel"]).unwrap();
    assert_eq!((config.port, config.protected_mode), (26379, false));
    assert_eq!(config.file, Some(files.path("redis.conf")));
    assert_eq!(config.users[0].arguments, [&b"a"[..], b"on"]);
    assert_eq!(config.renamed_commands[0].arguments, [&b"keys"[..], b""]);
    let error = config.sentinel_directives[0].error("bad\nid").to_string();
    assert_eq!(files.shortened(error), r"@/redis.conf:3: bad\nid");
}

#[test]
#[rustfmt::skip]
fn options_are_grouped_as_by_redis_server() {
    for (arguments, name, expected) in [
        (&["--save", ""][..], "save", ""),
        (&["--save"], "save", ""),
        (&["--save", "--port", "1"], "port", "1"),
        (&["--sentinel", "--port", "1"], "port", "1"),
        (&["--port 1", "--hz", "2"], "port", "1"),
        (&["--bind", "::1", "-10.0.0.1"], "bind", "::1 -10.0.0.1"),
        (&["--replicaof", "a 1"], "slaveof", "a 1"),
        (&["--requirepass", "--help"], "requirepass", "--help"),
        (&["--requirepass", "a\"\nport 1"], "requirepass", "a\"\nport 1"),
        (&["--cluster-enabled", "yes"], "databases", "1"),
    ] {
        assert_eq!(value(&started_with(arguments).unwrap(), name), expected, "{arguments:?}");
    }
    for (arguments, expected) in [
        (&["--port"][..], "command line: 'port': wrong number of arguments"),
        (&["--port", "--hz", "1"], "command line: 'port \"--hz\" \"1\"': wrong number of arguments"),
        (&["--replicaof", "a", "b"], "command line: 'replicaof \"a\" \"b\"': Invalid master port"),
        (&["-p", "1"], "unexpected argument \"-p\""),
    ] {
        let error = started_with(arguments).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn the_help_shows_settings_with_their_defaults() {
    let help = command_line::interface().render_help().to_string();
    assert!(
        help.contains("--port <PORT>") && help.contains("[default: 6379]"),
        "{help}"
    );
}
