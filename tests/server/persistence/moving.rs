//! From Redis's files to ours, and back.

use super::*;

/// A server that starts on copies of the files in a directory.
fn on_copy_of(mut builder: Builder, dir: &Path) -> Server {
    for (path, bytes) in image(dir) {
        builder = builder.file(path.strip_prefix(dir).unwrap(), bytes);
    }
    builder.start()
}

#[test]
#[ignore = "needs a stock server"]
fn a_directory_of_redis_loads_and_is_never_harmed() {
    let layouts = [
        "--appendonly no",
        "--appendonly yes",
        "--appendonly yes --aof-use-rdb-preamble no",
    ];
    for (stock, layout) in Stock::ALL
        .into_iter()
        .flat_map(|stock| layouts.map(|it| (stock, it)))
    {
        let mut redis = Server::stock(stock)
            .args(layout)
            .args("--aof-timestamp-enabled yes")
            .start();
        let mut client = redis.client();
        fill(&mut client);
        rewrite(&mut client);
        client.pipeline(["MULTI", "INCR a", "SPOP set:large", "EXEC", "SAVE"]);
        let expected = contents(&redis);
        redis.stop();

        let ours = Server::builder().args(layout).args("--save '3600 1'");
        let mut server = on_copy_of(ours, &redis.dir());
        assert_holds(&server, &expected);
        server.client().check("INCR a => 2");
        rewrite(&mut server.client());
        server.restart();
        server.client().check("GET a => \"2\"");
        for (path, bytes) in image(&redis.dir()) {
            let copy = server.dir().join(path.strip_prefix(redis.dir()).unwrap());
            assert!(fs::read(copy).unwrap() == bytes);
        }
    }
}

#[test]
#[ignore = "needs a stock server"]
fn what_we_write_loads_in_every_stock_server() {
    let mut server = Server::builder().args(AOF).start();
    let mut client = server.client();
    fill(&mut client);
    rewrite(&mut client);
    client.check("MSET a 1 b 2 c 3 d 4 => OK \n SAVE => OK");
    let expected = contents(&server);
    let parts = files(&server.dir(), ".rdb").into_iter();
    let parts = Vec::from_iter(
        parts
            .filter(|it| name_of(it).starts_with("dump"))
            .map(|it| fs::read(it).unwrap()),
    );
    client.check("CONFIG SET snapshot-single-file yes => OK \n SAVE => OK");
    server.stop();
    assert!(
        tool(&server, "export --commands out.aof").0 && tool(&server, "export --rdb out.rdb").0
    );
    let read = |name| fs::read(server.dir().join(name)).unwrap();
    for stock in Stock::ALL {
        for file in ["dump.rdb", "out.rdb"] {
            assert_holds(
                &Server::stock(stock).file("dump.rdb", read(file)).start(),
                &expected,
            );
        }
        let redis = Server::stock(stock)
            .args("--appendonly yes")
            .file("appendonly.aof", read("out.aof"));
        assert_holds(&redis.start(), &expected);
    }
    let each = parts
        .iter()
        .map(|it| Server::stock(Stock::Redis70).file("dump.rdb", it).start());
    assert!(
        each.flat_map(|redis| contents(&redis))
            .collect::<Contents>()
            == expected
    );
}

#[test]
fn a_single_aof_loads_with_or_without_an_rdb_preamble_and_with_its_end_cut() {
    let saved = Server::builder().args("--snapshot-single-file yes").start();
    saved.client().check("SET a 10 => OK \n SAVE => OK");
    let preamble = fs::read(saved.dir().join("dump.rdb")).unwrap();
    let commands = plain_aof(&[
        "SELECT 0", "INCR a", "MULTI", "SET b 1", "SET c 1", "EXEC", "MULTI", "SET d 1",
    ]);
    for (head, a) in [(&[][..], 1), (&preamble, 11)] {
        let file = [head, &commands].concat();
        let builder = Server::builder().args(AOF).file("appendonly.aof", &file);
        assert!(
            builder
                .clone()
                .args("--aof-load-truncated no")
                .fail_to_start()
                .contains("at offset")
        );
        builder.at_1_and_4_threads(|server| {
            server.client().check(&format!(
                "MGET a b c d => [\"{a}\", \"1\", \"1\", nil] \n SET d 2 => OK"
            ));
            server.restart();
            server.client().check("GET d => \"2\"");
            assert!(fs::read(server.dir().join("appendonly.aof")).unwrap() == file);
        });
    }
}

#[test]
fn ours_win_unless_theirs_have_changed_since_and_the_log_says_which() {
    let source = Server::builder().args("--snapshot-single-file yes").start();
    let dump_with = |value: &str| {
        source
            .client()
            .check(&format!("SET a {value} => OK \n SAVE => OK"));
        fs::read(source.dir().join("dump.rdb")).unwrap()
    };
    let mut server = Server::builder().file("dump.rdb", dump_with("old")).start();
    server
        .client()
        .check("GET a => \"old\" \n SET a ours => OK \n SAVE => OK");
    server.stop();
    let mut server = on_copy_of(Server::builder(), &server.dir());
    server.client().check("GET a => \"ours\"");
    assert!(server.log().contains("dump.rdb\", which has not changed"));
    fs::write(server.dir().join("dump.rdb"), dump_with("restored")).unwrap();
    server.restart();
    server.client().check("GET a => \"restored\"");
    assert!(server.log().contains("dump.rdb\", which has changed"));

    server.client().check("SAVE => OK");
    let mut manifests = files(&server.dir(), ".slotwise").into_iter();
    let kept = manifests.find(|it| it.to_str().unwrap().contains("superseded"));
    let older = on_copy_of(Server::builder(), kept.unwrap().parent().unwrap());
    older.client().check("GET a => \"ours\"");
}

#[test]
fn a_file_of_redis_that_could_not_be_read_for_a_while_does_not_win() {
    let mut server = Server::builder().args("--snapshot-single-file yes").start();
    let mut client = server.client();
    client.check("SET a old => OK \n SAVE => OK \n CONFIG SET snapshot-single-file no => OK");
    client.check("SET a new => OK \n SAVE => OK");
    let (dump, aside) = (server.dir().join("dump.rdb"), server.dir().join("aside"));
    fs::rename(&dump, &aside).unwrap();
    std::os::unix::fs::symlink("dump.rdb", &dump).unwrap();
    assert!(client.call("SAVE").is_error());
    fs::rename(&aside, &dump).unwrap();
    server.kill();
    server.restart();
    server.client().check(r#"GET a => "new""#);
}
