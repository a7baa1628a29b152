use super::*;

/// A stopped server, whose AOF has `a` in its base, and in its log a list pushed to 20 times.
fn stopped(threads: usize) -> Server {
    let mut server = Server::builder().threads(threads).args(AOF).start();
    let mut client = server.client();
    client.check("SET a in-the-base => OK");
    rewrite(&mut client);
    (0..20).for_each(|n| drop(client.call(format!("RPUSH b element-{n:02}"))));
    server.stop();
    server
}

/// The file that holds this text, and where.
fn place_of(server: &Server, text: &str) -> (PathBuf, usize) {
    let find = |bytes: &[u8]| {
        bytes
            .windows(text.len())
            .position(|it| it == text.as_bytes())
    };
    let mut all = image(&server.dir()).into_iter();
    all.find_map(|(path, bytes)| Some((path, find(&bytes)?)))
        .unwrap()
}

#[test]
fn damage_stops_start_up_with_file_and_offset_until_it_is_fixed() {
    for threads in [1, 4] {
        let mut server = stopped(threads);
        assert!(tool(&server, "check").0);
        let (path, at) = place_of(&server, "element-12");
        change_file(&path, |bytes| bytes[at] ^= 1);
        let damaged = image(&server.dir());

        let message = server.fail_to_restart();
        let (_, rest) = message
            .split_once(&format!("{}\", at offset ", name_of(&path)))
            .expect(&message);
        let offset: usize = rest.split(':').next().unwrap().parse().unwrap();
        assert!((at - 100..at).contains(&offset), "{message}");
        let (is_sound, report) = tool(&server, "check");
        assert!(
            !is_sound && report.contains(name_of(&path)) && report.contains("would"),
            "{report}"
        );
        assert!(image(&server.dir()) == damaged);

        assert!(tool(&server, "check --fix").0);
        let mut copies = files(&server.dir(), name_of(&path)).into_iter();
        assert!(copies.any(|copy| copy != path && fs::read(copy).unwrap() == damaged[&path]));
        server.restart();
        server
            .client()
            .check("LLEN b => 12 \n GET a => \"in-the-base\" \n RPUSH b next => 13");
        server.restart();
        server
            .client()
            .check("LRANGE b -2 -1 => [\"element-11\", \"next\"]");
    }
}

#[test]
fn a_damaged_or_missing_rdb_file_stops_start_up_and_the_rest_can_be_saved() {
    for is_missing in [false, true] {
        let mut server = stopped(4);
        let (path, at) = place_of(&server, "in-the-base");
        match is_missing {
            true => fs::remove_file(&path).unwrap(),
            false => change_file(&path, |bytes| bytes.truncate(at)),
        }
        let message = server.fail_to_restart();
        assert!(message.contains(name_of(&path)), "{message}");
        assert_eq!(message.contains("at offset"), !is_missing);
        assert!(tool(&server, "check --fix").0);
        server.restart();
        server.client().check("EXISTS a => 0 \n LLEN b => 20");
    }
}

#[test]
fn a_file_that_is_cut_short_loads_only_if_that_is_allowed() {
    let mut server = stopped(4);
    let (path, at) = place_of(&server, "element-19");
    change_file(&path, |bytes| bytes.truncate(at));
    let mut strict = Server::builder().args(AOF).args("--aof-load-truncated no");
    strict = strict.args(args!["--dir", server.dir().to_str().unwrap()]);
    assert!(strict.fail_to_start().contains("aof-load-truncated is off"));
    server.restart();
    assert!(server.log().contains("unfinished write"));
    server.client().check("LLEN b => 19");
    server.stop();
    strict.start().client().check("LLEN b => 19");
}

#[test]
fn writes_that_one_start_up_has_found_are_missed_by_the_next() {
    let mut server = stopped(4);
    server.restart();
    server.stop();
    let (path, at) = place_of(&server, "element-05");
    change_file(&path, |bytes| bytes.truncate(at));
    assert!(server.fail_to_restart().contains("are missing"));
}

#[test]
fn a_command_that_cannot_be_run_stops_start_up() {
    for (command, reason) in [("NONSENSE a", "unknown command"), ("SELECT 16", "DB index")] {
        let file = plain_aof(&["SET a 1", command, "SET b 2"]);
        let message = Server::builder()
            .args(AOF)
            .file("appendonly.aof", file)
            .fail_to_start();
        assert!(
            message.contains(reason) && message.contains("appendonly.aof"),
            "{message}"
        );
    }
}

#[test]
fn no_damage_crashes_the_server_or_loads_what_was_never_written() {
    let mut server = stopped(2);
    let sound = image(&server.dir());
    let paths: Vec<_> = sound.keys().collect();
    for_seeds(25, |rng| {
        restore(&server.dir(), &sound);
        change_file(paths[rng.usize(..paths.len())], |bytes| {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => bytes[at] ^= 1 << rng.u8(..8),
                1 => bytes.truncate(at),
                2 => drop(bytes.splice(at..at, [0xff; 9])),
                _ => bytes[at..]
                    .iter_mut()
                    .take(40)
                    .for_each(|byte| *byte = rng.u8(..)),
            }
        });
        let (is_sound, report) = tool(&server, "check");
        if is_sound || report.contains("unfinished") {
            server.restart();
            let mut client = server.client();
            let list = client.call("LRANGE b 0 -1").texts();
            assert!(
                list.iter()
                    .enumerate()
                    .all(|(n, it)| *it == format!("element-{n:02}"))
            );
            client.check("GET a => \"in-the-base\"");
            server.kill();
        } else {
            assert!(server.fail_to_restart().contains("cannot load"));
        }
    });
}
