//! EVAL, SCRIPT, FCALL and FUNCTION. The language and its libraries are tested in `src/scripting`.

use crate::support::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const BUSY_SCRIPT: &str =
    "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
const BUSY_FUNCTION: &str =
    "-BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.";

fn impatient() -> Builder {
    Server::builder().args("--busy-reply-threshold 50")
}

/// Enough connections for every core to have some.
fn crowd(server: &Server) -> Vec<Client> {
    let mut crowd: Vec<_> = (0..8).map(|_| server.client()).collect();
    crowd.iter_mut().for_each(|client| client.check("PING"));
    crowd
}

#[test]
fn a_script_reaches_declared_and_undeclared_keys() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r#"
            EVAL 'return redis.call("mset", KEYS[1], ARGV[1], KEYS[2], 2)' 2 a b 1 => OK
            EVAL 'return redis.call("mget", "a", "b", ARGV[1])' 0 c => ["1", "2", nil]
            EVAL 'redis.call("rename", KEYS[1], "d") return redis.call("dbsize")' 1 a => 2
            EVAL 'redis.call("select", 1) return redis.call("set", KEYS[1], 5)' 1 b => OK
            GET b => "2"
            EVAL 'return redis.call("blpop", KEYS[1], 0)' 1 c => nil
            EVAL 'redis.call("incr", "b") redis.call("lpush", "b", 1)' 0 => -WRONGTYPE ... script: ..., on @user_script:1.
            GET b => "3"
            EVAL 'return redis.pcall("exec")' 0   => -ERR This Redis command is not allowed from script
            EVAL 'return redis.pcall("nosuch")' 0 => -ERR Unknown Redis command called from script
            EVAL 'return redis.pcall("get")' 0    => -ERR Wrong number of args calling Redis command from script
            EVAL 'local first = redis.call("time")[2] for _ = 1, 1e4 do end return first == redis.call("time")[2]' 0 => 1
            EVAL 'return redis.pcall("xread", "block", 0, "streams", "s", "$")' 0 => -ERR xread command is not allowed with BLOCK option from scripts
            EVAL 'return 1' 2 a  => -ERR Number of keys can't be greater than number of args
            EVAL 'return 1' -1   => -ERR Number of keys can't be negative
            EVAL 'return 1' many => -ERR value is not an integer or out of range
            MULTI
            EVAL 'return redis.call("incr", KEYS[1])' 1 b
            EVAL 'return redis.call("incr", "c")' 0
            EXEC => [4, 1]
            "#,
        );
    });
}

#[test]
fn a_script_runs_the_same_before_and_after_every_core_knows_it() {
    at_1_and_4_threads(|server| {
        let script = "return redis.call('incr', KEYS[1]) + #redis.call('time')";
        let digest = server.client().call(args!["SCRIPT", "LOAD", script]).text();
        let mut crowd = crowd(server);
        for (expected, client) in (3..).zip(&mut crowd) {
            assert_eq!(
                client.call(args!["EVALSHA", digest, 1, "a"]).int(),
                expected
            );
        }
        let call = args!["EVALSHA", digest.to_uppercase(), 1, "b"];
        let replies = crowd[0].pipeline([
            call.clone(),
            args!["SCRIPT", "FLUSH"],
            call.clone(),
            args!["SCRIPT", "EXISTS", digest],
            args!["EVAL", script, 1, "b"],
            call.clone(),
            args!["SCRIPT", "EXISTS", digest, "other"],
            args!["SCRIPT", "FLUSH", "ASYNC"],
        ]);
        Value::Array(replies).expect("[3, OK, -NOSCRIPT ..., [0], 4, 5, [1, 0], OK]");
        for client in &mut crowd {
            client
                .call(call.clone())
                .expect("-NOSCRIPT No matching script. Please use EVAL.");
        }
    });
}

#[test]
fn scripts_are_lua_5_1_and_see_resp2_whatever_the_caller_speaks() {
    at_1_and_4_threads(|server| {
        server.client3().check(
            r#"
            EVAL 'return {_VERSION, 7 / 2, tostring(6 / 2)}' 0 => ["Lua 5.1", 3, "3"]
            EVAL 'redis.call("set", "a", 6 / 2) return redis.call("incr", "a")' 0 => 4
            HSET h f v
            ZADD z 1.5 m
            EVAL 'return {redis.call("hgetall", "h"), redis.call("zscore", "z", "m")}' 0 => [["f", "v"], "1.5"]
            EVAL 'return redis.call("get", "b") == false' 0 => 1
            EVAL 'redis.setresp(3) return {redis.call("hgetall", "h"), redis.call("zscore", "z", "m"), true}' 0 => [{"f": "v"}, double(1.5), true]
            EVAL 'return redis.call("hgetall", "h")' 0 => ["f", "v"]
            "#,
        );
    });
}

#[test]
fn a_blocked_client_does_not_run_in_the_middle_of_a_script() {
    at_1_and_4_threads(|server| {
        let (mut blocked, mut client) = (server.client(), server.client());
        let declared = "redis.call('rpush', KEYS[1], 'first') redis.call('lpush', KEYS[1], 'last') \
                        return redis.call('llen', KEYS[1])";
        for script in [declared, declared, &declared.replace("KEYS[1]", "'a'")] {
            blocked.send("BLPOP a 0");
            client.wait_for_info("blocked_clients", 1);
            client.call(args!["EVAL", script, 1, "a"]).expect("2");
            blocked.expect(r#"["a", "last"]"#);
            client.check("DEL a => 1");
        }
    });
}

#[test]
fn flags_and_read_only_forms_refuse_writes() {
    at_1_and_4_threads(|server| {
        server.client().check(
            r##"
            EVAL_RO 'return redis.pcall("set", "a", 1)' 0 => -ERR Write commands are not allowed from read-only scripts.
            EVAL "#!lua flags=no-writes\nreturn redis.pcall('del', 'a')" 0 => -ERR Write commands are not allowed...
            EVAL_RO "#!lua\nreturn 1" 0 => -ERR Can not execute a script with write flag using *_ro command.
            EVAL_RO "#!lua flags=no-writes,allow-stale\nreturn redis.call('exists', 'a')" 0 => 0
            EVAL "#!lua flags=fast\nreturn 1" 0 => -ERR Unexpected flag in script shebang: fast
            EVAL "#!python\nreturn 1" 0 => -ERR Unexpected engine in script shebang: #!python
            EVAL "#!lua\n\nerror('here')" 0 => -ERR user_script:3: here script: ...
            "##,
        );
    });
}

#[test]
fn flags_say_what_runs_in_a_cluster() {
    let node = Server::builder().args("--cluster-enabled yes");
    node.at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check("CLUSTER ADDSLOTSRANGE 0 16383");
        client.wait_for("CLUSTER INFO", r#""cluster_state:ok...""#);
        client.check(
            r##"
            EVAL "#!lua flags=no-cluster\nreturn 1" 0 => -ERR Can not run script on cluster, 'no-cluster' flag is set.
            EVAL "#!lua\nreturn redis.pcall('incr', 'b')" 1 a => -ERR Script attempted to access keys that do not hash to the same slot
            EVAL "#!lua flags=allow-cross-slot-keys\nreturn redis.pcall('incr', 'b')" 1 a => 1
            EVAL "return redis.pcall('incr', 'b')" 1 a => 2
            EVAL "return redis.pcall('cluster', 'reset')" 0 => -ERR This Redis command is not allowed from script
            "##,
        );
    });
}

#[test]
fn flags_say_what_runs_on_a_replica_without_its_master() {
    let nobody = Port::reserve();
    let replica = Server::builder().args(format!("--replicaof 127.0.0.1 {}", nobody.number()));
    replica.at_1_and_4_threads(|server| {
        server.client().check(
            r##"
            EVAL "#!lua\nreturn 1" 0 => -READONLY ...
            EVAL "return redis.pcall('set', 'a', 1)" 0 => -READONLY ...
            EVAL "#!lua flags=no-writes\nreturn redis.call('exists', 'a')" 0 => 0
            CONFIG SET replica-serve-stale-data no
            EVAL "return 1" 0 => -MASTERDOWN ...
            EVAL "#!lua flags=no-writes\nreturn 1" 0 => -MASTERDOWN ...
            EVAL "#!lua flags=no-writes,allow-stale\nreturn redis.call('echo', 'a')" 0 => "a"
            EVAL "#!lua flags=no-writes,allow-stale\nreturn redis.pcall('get', 'a')" 0 => -ERR Can not execute the command on a stale replica
            "##,
        );
    });
}

#[test]
fn libraries_load_list_replace_and_go_on_every_core() {
    at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        crowd[0].check(
            r##"
            FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return 1 end)" => "lib"
            FUNCTION LOAD "#!lua name=lib\nredis.register_function('g', function() return 2 end)" => -ERR Library 'lib' already exists
            FUNCTION LOAD "#!lua name=two\nredis.register_function('f', function() return 2 end)" => -ERR Function f already exists
            FUNCTION LOAD REPLACE "#!lua name=lib\nredis.call('ping')" => -ERR Error registering functions: ... nonexistent global variable 'call'
            FUNCTION LOAD REPLACE "#!lua name=lib\nreturn" => -ERR No functions registered
            FUNCTION LOAD 'return' => -ERR Missing library metadata
            FCALL_RO f 0 => -ERR Can not execute a script with write flag using *_ro command.
            FCALL f x => -ERR Bad number of keys provided
            "##,
        );
        crowd
            .iter_mut()
            .for_each(|client| client.check("FCALL f 0 => 1"));
        crowd[1].check(
            r##"
            FUNCTION LOAD REPLACE "#!lua name=lib\nredis.register_function{function_name = 'f', description = 'reads', flags = {'no-writes'}, callback = function(keys, args) return redis.call('mget', keys[1], args[1]) end}"
            FUNCTION LIST LIBRARYNAME L* => [["library_name", "lib", "engine", "LUA", "functions", [["name", "f", "description", "reads", "flags", [no-writes]]]]]
            FUNCTION LIST WITHCODE => [[..., "library_code", "#!lua name=lib..."]]
            FUNCTION LIST LIBRARYNAME other => []
            FUNCTION STATS => ["running_script", nil, "engines", ["LUA", ["libraries_count", 1, "functions_count", 1]]]
            MSET a 1 b 2
            FLUSHDB
            SET b 2
            SCRIPT FLUSH
            "##,
        );
        crowd
            .iter_mut()
            .for_each(|client| client.check(r#"FCALL_RO f 1 a b => [nil, "2"]"#));
        crowd[2]
            .check("FUNCTION DELETE lib => OK \n FUNCTION DELETE lib => -ERR Library not found");
        crowd
            .iter_mut()
            .for_each(|client| client.check("FCALL f 0 => -ERR Function not found"));
    });
}

#[test]
fn a_hostile_script_gets_an_error_and_the_server_lives() {
    impatient().at_1_and_4_threads(|server| {
        server.client().check(
            r##"
            EVAL 'return io.open("x", "w")' 0 => -ERR ... nonexistent global variable 'io' ...
            EVAL 'return os.exit()' 0 => -ERR ... nonexistent global variable 'os' ...
            EVAL 'leak = 1' 0 => -ERR ... Attempt to modify a readonly table ...
            EVAL 'rawset(redis, "call", type)' 0 => -ERR Attempt to modify a readonly table ...
            EVAL 'return loadstring(string.dump(function() end))()' 0 => -ERR ... attempt to call a nil value ...
            EVAL "\x1bLuaQ" 0 => -ERR Error compiling script ...
            EVAL 'local function f() return (("a"):gsub(".", f)) end f()' 0 => -ERR C stack overflow ...
            EVAL 'return cjson.decode(("["):rep(1e5))' 0 => -ERR ... too many nested data structures ...
            EVAL 'return unpack({}, 1, 1e7)' 0 => -ERR ... too many results to unpack ...
            FUNCTION LOAD "#!lua name=endless\nwhile true do end" => -ERR ... FUNCTION LOAD timeout
            EVAL 'return redis.call("incr", "a")' 0 => 1
            "##,
        );
    });
}

#[test]
fn every_client_hears_busy_until_the_script_is_killed() {
    let spin = "while true do pcall(function() while true do end end) end";
    let undeclared = format!("redis.call('get', 'b') {spin}");
    impatient().at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        let mut runner = server.client();
        runner.check("SCRIPT KILL => -NOTBUSY No scripts in execution right now.");
        for (script, key) in [(spin, "a"), (spin, "a"), (spin, "b"), (&undeclared, "c")] {
            runner.send_all([args!["EVAL", script, 1, key], args!["ECHO", "next"]]);
            crowd[0].wait_for("PING", BUSY_SCRIPT);
            for client in &mut crowd {
                client.check(&format!(
                    "SET a 1 => {BUSY_SCRIPT} \n MSET b 1 c 1 d 1 => {BUSY_SCRIPT}
                     FUNCTION KILL => {BUSY_SCRIPT} \n SHUTDOWN => {BUSY_SCRIPT}"
                ));
            }
            crowd[1].check(
                "MULTI   => OK
                 INCR a  => -BUSY ...
                 EXEC    => -EXECABORT Transaction discarded because of: BUSY ...
                 SCRIPT KILL => OK",
            );
            runner.expect("-ERR Script killed by user with SCRIPT KILL...");
            runner.expect(r#""next""#);
            crowd
                .iter_mut()
                .for_each(|client| client.check("EXISTS a b c d => 0"));
        }
    });
}

#[test]
fn a_command_that_was_already_waiting_hears_busy_and_changes_nothing() {
    let patient = Server::builder().args("--busy-reply-threshold 1000");
    patient.at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        let mut runner = server.client();
        runner.send(args![
            "EVAL",
            "redis.log(redis.LOG_WARNING, 'spinning') while _G do end",
            0
        ]);
        server.wait_for_log("spinning");
        let commands = [
            "INCR a",
            "MSET a 1 b 1 c 1 d 1",
            "RENAME b c",
            "BLPOP c d 0",
        ];
        for (client, command) in crowd.iter_mut().zip(commands.iter().cycle()) {
            client.send(*command);
        }
        crowd
            .iter_mut()
            .for_each(|client| client.expect(BUSY_SCRIPT));
        // An operator connects only now, and may come to any core.
        let mut latecomers = [(); 8].map(|()| server.client());
        for client in &mut latecomers {
            client.call("PING").expect(BUSY_SCRIPT);
        }
        latecomers[0].check("SCRIPT KILL => OK");
        runner.expect("-ERR Script killed ...");
        crowd
            .iter_mut()
            .for_each(|client| client.check("DBSIZE => 0"));
    });
}

#[test]
fn a_function_shows_in_its_stats_and_is_killed_by_its_own_command() {
    impatient().at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        let mut runner = server.client();
        let library = "#!lua name=lib\nredis.register_function('f', function() while 1 do end end)";
        runner.call(args!["FUNCTION", "LOAD", library]);
        runner.send("FCALL f 0 x");
        crowd[0].wait_for("GET a", BUSY_FUNCTION);
        for client in &mut crowd {
            client.check(&format!("SCRIPT KILL => {BUSY_FUNCTION}"));
            client.call("FUNCTION STATS").expect(
                r#"["running_script", ["name", "f", "command", ["FCALL", "f", "0", "x"], ..."#,
            );
        }
        crowd[1].check("FUNCTION KILL => OK");
        runner.expect("-ERR Script killed by user ...");
    });
}

#[test]
fn a_script_that_wrote_ends_only_with_the_server() {
    impatient().at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        let mut runner = server.client();
        runner.send(args![
            "EVAL",
            "redis.call('set', 'a', 1) while true do end",
            0
        ]);
        crowd[0].wait_for("PING", BUSY_SCRIPT);
        crowd
            .iter_mut()
            .for_each(|client| client.check("SCRIPT KILL => -UNKILLABLE ..."));
        crowd[1].send("SHUTDOWN NOSAVE");
        assert!(server.wait_for_exit().success());
    });
}

#[test]
fn a_confined_script_leaves_the_other_shards_working() {
    let server = Server::builder()
        .threads(4)
        .args("--busy-reply-threshold 0")
        .start();
    let script =
        "redis.log(redis.LOG_WARNING, 'spinning') while redis.call('exists', KEYS[1]) do end";
    // Each goes to the first core with the fewest, so the runner's own shard is neither of those.
    let (mut runner, mut other) = (server.client(), server.client());
    let [_, _, elsewhere, held] = keys_on_each_shard("key");
    let digest = other.call(args!["SCRIPT", "LOAD", script]).text();
    runner.send(args!["EVALSHA", digest, 1, held]);
    server.wait_for_log("spinning");
    other.call(args!["INCR", elsewhere]).expect("1");
    other.send(args!["INCR", held]);
    other.expect_silence();
}

#[test]
fn a_command_either_hears_busy_or_takes_effect_whole() {
    const SLOW: &str = "local first = redis.call('get', KEYS[1]) for _ = 1, 2e6 do end
                        return first == redis.call('get', KEYS[1])";
    const KEYS: [&str; 4] = ["a", "b", "c", "d"];

    /// Returns how many increments took effect, and how many commands heard BUSY.
    fn work(mut client: Client, seed: u64, is_over: &AtomicBool) -> (i64, i64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut increments, mut refusals) = (0, 0);
        while !is_over.load(Relaxed) {
            let (key, value) = (KEYS[rng.usize(..4)], rng.u32(..));
            let choices = [
                args!["INCR", key],
                args!["INCR", KEYS[rng.usize(..4)]],
                args!["MSET", "{a}x", value, "{b}x", value, "{c}x", value],
                args!["MGET", "{a}x", "{b}x", "{c}x"],
                args!["RENAMENX", "{a}x", "{b}x"],
                args!["CONFIG", "SET", "maxmemory-samples", 5],
            ];
            let pipeline: Vec<_> = (0..rng.usize(1..4))
                .map(|_| choices[rng.usize(..6)].clone())
                .collect();
            for (command, reply) in pipeline.iter().zip(client.pipeline(pipeline.clone())) {
                match &command[0][..] {
                    _ if reply.matches(BUSY_SCRIPT) => refusals += 1,
                    b"INCR" => increments += i64::from(reply.int() > 0),
                    b"MGET" => {
                        assert!(reply.items().windows(2).all(|it| it[0] == it[1]), "{reply}")
                    }
                    b"RENAMENX" => reply.expect("0"),
                    _ => reply.expect("OK"),
                }
            }
        }
        (increments, refusals)
    }

    Server::builder()
        .args("--busy-reply-threshold 1")
        .at_1_and_4_threads(|server| {
            let (mut runner, is_over) = (server.client(), Arc::new(AtomicBool::new(false)));
            runner.check("MSET a 0 b 0 c 0 d 0 {a}x 0 {b}x 0 {c}x 0");
            let spawn = |(seed, client)| {
                let is_over = Arc::clone(&is_over);
                std::thread::spawn(move || work(client, seed, &is_over))
            };
            let workers: Vec<_> = (0..).zip(crowd(server)).map(spawn).collect();
            for key in KEYS.repeat(4) {
                runner.call(args!["EVAL", SLOW, 1, key]).expect("1");
            }
            is_over.store(true, Relaxed);
            let counts = workers.into_iter().map(|worker| worker.join().unwrap());
            let (increments, refusals) =
                counts.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            let total: i64 = runner
                .call("MGET a b c d")
                .items()
                .iter()
                .map(Value::int)
                .sum();
            assert_eq!(total, increments);
            assert!(refusals > 0);
        });
}

#[test]
fn info_counts_scripts_and_a_flush_frees_every_core() {
    at_1_and_4_threads(|server| {
        let mut crowd = crowd(server);
        crowd
            .iter_mut()
            .for_each(|client| client.check("EVAL 'return 1' 0"));
        assert_eq!(crowd[0].info_number("number_of_cached_scripts"), 1);
        assert!(crowd[0].info_number("used_memory_lua") > 0);
        crowd[0].check("SCRIPT FLUSH");
        crowd[0].wait_for_info("used_memory_lua", 0);
        crowd
            .iter_mut()
            .for_each(|client| client.check("EVAL 'return 1' 0 => 1"));
    });
}

#[test]
fn the_log_gets_a_scripts_effects_and_the_libraries() {
    Server::builder().args("--appendonly yes").at_1_and_4_threads(|server| {
        let mut client = server.client();
        client.check(
            r##"
            FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return redis.call('incr', 'c') end)"
            FCALL f 0 => 1
            EVAL 'redis.call("set", "a", redis.call("time")[2]) redis.call("select", 1) redis.call("incr", "b") error()' 0 => -ERR ...
            EVAL 'redis.set_repl(redis.REPL_NONE) redis.call("set", "d", 1, "ex", 100) redis.call("incr", "d")' 0
            INCR c => 2
            "##,
        );
        let written = client.call("GET a");
        server.kill();
        server.restart();
        let mut client = server.client();
        assert!(client.call("GET a") == written);
        client.check("EXISTS b d => 0");
        client.check("FCALL f 0 => 3 \n SELECT 1 \n INCR b => 2");
    });
}
