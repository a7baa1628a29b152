use super::*;

#[test]
fn an_edited_export_undoes_a_flushall() {
    let mut server = Server::builder().args(AOF).start();
    let mut client = server.client();
    fill(&mut client);
    client.check("HEXPIRE hash:small 5000 FIELDS 1 field1 => [1] \n BF.ADD filter x => 1");
    rewrite(&mut client);
    client.check("MSET a 1 b 2 c 3 d 4 => OK");
    let expected = contents(&server);
    client.check("FLUSHALL => OK");
    assert!(
        !tool(&server, "check --fix").0,
        "a running server's files were open to change"
    );
    server.stop();

    assert!(tool(&server, "export --commands appendonly.aof").0);
    change_file(&server.dir().join("appendonly.aof"), |bytes| {
        let mistake = encode("FLUSHALL");
        assert!(bytes.ends_with(&mistake));
        bytes.truncate(bytes.len() - mistake.len());
    });
    assert!(
        !tool(&server, "export --commands appendonly.aof").0,
        "an export overwrote a file"
    );
    for _ in 0..2 {
        server.restart();
        assert_holds(&server, &expected);
        server
            .client()
            .check("HEXPIRE hash:small 9 NX FIELDS 1 field1 => [0] \n BF.EXISTS filter x => 1");
    }
}

#[test]
fn an_rdb_export_holds_the_snapshot_or_the_aof_of_a_running_server() {
    for (settings, last) in [("", "SAVE"), (AOF, "PING")] {
        let server = Server::builder().args(settings).start();
        fill(&mut server.client());
        server.client().call(last);
        let (has_worked, printed) = tool(&server, "export --rdb out.rdb");
        assert!(has_worked, "{printed}");
        let file = fs::read(server.dir().join("out.rdb")).unwrap();
        assert_holds(
            &Server::builder().file("dump.rdb", file).start(),
            &contents(&server),
        );
    }
}

#[test]
fn check_repairs_a_file_of_redis_and_keeps_a_copy() {
    let mut server = Server::start(1);
    server.stop();
    assert!(!tool(&server, "check").0, "nothing is not sound");
    let good = plain_aof(&["SET a 1"]);
    let damaged = [&good[..], b"garbage", &good].concat();
    let path = server.dir().join("appendonly.aof");
    fs::write(&path, &damaged).unwrap();
    let (is_sound, report) = tool(&server, "check appendonly.aof");
    assert!(
        !is_sound && report.contains(&format!("at offset {}", good.len())),
        "{report}"
    );
    assert!(tool(&server, "check --fix").0 && tool(&server, "check").0);
    assert_eq!(fs::read(&path).unwrap(), good);
    assert!(
        image(&server.dir())
            .into_values()
            .any(|bytes| bytes == damaged)
    );
}
