//! Stock tools and clients, and clusters that are partly Redis or Valkey.

use super::*;
use std::fs;
use std::process::{Command as Program, Stdio};
use tempfile::TempDir;

fn stock(which: Stock) -> Builder {
    as_node(Server::stock(which)).args("--cluster-node-timeout 4000")
}

#[track_caller]
fn run(program: &str, arguments: &str) -> String {
    let mut command = Program::new("timeout");
    command.arg("60").arg(stock_program(program));
    let output = command.args(arguments.split(' ')).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{program} {arguments}: {text}");
    text
}

#[track_caller]
fn manage(arguments: &str) -> String {
    run("redis-cli", &format!("--cluster {arguments} --cluster-yes"))
}

/// redis-py's cluster client, which checks what it has written when it is finished.
struct Writer(Process, TempDir);

impl Writer {
    fn start(node: &Server, mode: &str) -> Self {
        let (mut python, folder) = (Program::new("python3"), TempDir::new().unwrap());
        python.env("PYTHONPATH", stock_program("redis-py"));
        python.args(["-c", include_str!("writer.py"), &node.port().to_string()]);
        python.arg(folder.path()).arg(mode);
        let mut writer = Self(Process::spawn(python), folder);
        writer.wait_for_writes();
        writer
    }

    #[track_caller]
    fn wait_for_writes(&mut self) {
        let count = || fs::metadata(self.1.path().join("progress")).map_or(0, |it| it.len());
        let goal = count() + 100;
        wait_until("the client writes", || {
            assert_eq!(self.0.exit_status(), None);
            count() >= goal
        });
    }

    #[track_caller]
    fn finish(mut self) {
        self.wait_for_writes();
        fs::write(self.1.path().join("stop"), "").unwrap();
        assert!(self.0.wait_for_exit().success());
    }
}

fn master_of<'a>(replica: &Server, nodes: &'a [Server]) -> &'a Server {
    let port = replica.client().info("master_port");
    nodes
        .iter()
        .find(|it| it.port().to_string() == port)
        .unwrap()
}

/// Ours are the even nodes. Of the three masters, the middle one is the other kind.
fn is_managed_by_redis_cli(other: &Builder) {
    let start = |index: usize| [&ours(2), other][index % 2].start();
    let mut nodes = Vec::from_iter((0..6).map(start));
    let all = Vec::from_iter(nodes.iter().map(at)).join(" ");
    manage(&format!("create {all} --cluster-replicas 1"));
    wait_for_agreement(&nodes);
    let (entry, writer) = (at(&nodes[0]), Writer::start(&nodes[0], "all"));

    nodes.push(start(6));
    manage(&format!("add-node {} {entry}", at(&nodes[6])));
    wait_for_agreement(&nodes);
    for (from, to) in [(0, 1), (1, 6)] {
        let way = format!(
            "--cluster-from {} --cluster-to {}",
            id(&nodes[from]),
            id(&nodes[to])
        );
        manage(&format!("reshard {entry} {way} --cluster-slots 40"));
        wait_for_agreement(&nodes);
    }
    // Or it would become a replica with its last slot, which stops redis-cli half way.
    nodes[6]
        .client()
        .check("CONFIG SET cluster-allow-replica-migration no");
    let weight = format!(
        "--cluster-weight {}=0 --cluster-threshold 0.01",
        id(&nodes[6])
    );
    manage(&format!("rebalance {entry} {weight}"));
    wait_for_agreement(&nodes);
    manage(&format!("del-node {entry} {}", id(&nodes[6])));
    nodes.pop();
    wait_for_agreement(&nodes);

    // A move that was left half done.
    let mut source = nodes[2].client();
    source.check("MSET a 1 {a}2 2");
    (nodes[1].client()).check(&format!(
        "CLUSTER SETSLOT 15495 IMPORTING {}",
        id(&nodes[2])
    ));
    source.check(&format!(
        "CLUSTER SETSLOT 15495 MIGRATING {}",
        id(&nodes[1])
    ));
    source.check(&format!("MIGRATE 127.0.0.1 {} a 0 20000", nodes[1].port()));
    manage(&format!("fix {entry}"));
    wait_for_agreement(&nodes);
    assert_eq!(
        run(
            "redis-cli",
            &format!("-c -p {} MGET a {{a}}2", nodes[0].port())
        ),
        "1\n2\n"
    );
    assert!(manage(&format!("check {entry}")).contains("All 16384 slots covered"));
    writer.finish();
    for replica in &nodes[3..] {
        wait_until_follows(replica, master_of(replica, &nodes));
    }
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_manages_six_of_ours_while_redis_py_writes() {
    is_managed_by_redis_cli(&ours(1));
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_manages_a_mix_with_redis_7_0() {
    is_managed_by_redis_cli(&stock(Stock::Redis70));
}

#[test]
#[ignore = "needs a stock server"]
fn redis_cli_manages_a_mix_with_valkey() {
    is_managed_by_redis_cli(&stock(Stock::Valkey91));
}

/// Each election needs the votes of both kinds of master.
fn fails_over_both_ways(other: Stock) {
    let mut nodes = [ours(2), stock(other), ours(1), stock(other)].map(|it| it.start());
    form(&nodes, 3);
    for (from, to) in [(1, 2), (2, 1)] {
        let mut subscriber = nodes[to].client();
        subscriber.check("SUBSCRIBE news");
        nodes[from].client().check("PUBLISH news x");
        subscriber.expect(r#"["message", "news", "x"]"#);
    }
    for (count, (old, new)) in [(0, 3), (3, 0)].into_iter().enumerate() {
        let mut client = nodes[old].client();
        client.wait_for("SET b x NX GET", if count == 0 { "nil" } else { "\"x\"" });
        client.check("INCR {b}count\nWAIT 1 30000 => 1");
        hurry(&nodes);
        nodes[old].kill();
        wait_until_master(&nodes[new]);
        nodes[old].restart();
        wait_until_follows(&nodes[old], &nodes[new]);
        wait_for_agreement(&nodes);
        (nodes[new].client()).check(&format!("GET {{b}}count => \"{}\"", count + 1));
    }
    nodes[3].client().check("CLUSTER FAILOVER");
    wait_until_follows(&nodes[0], &nodes[3]);
}

#[test]
#[ignore = "needs a stock server"]
fn failover_goes_both_ways_with_redis_7_0() {
    fails_over_both_ways(Stock::Redis70);
}

#[test]
#[ignore = "needs a stock server"]
fn failover_goes_both_ways_with_valkey() {
    fails_over_both_ways(Stock::Valkey91);
}

#[test]
#[ignore = "needs a stock server"]
fn redis_py_loses_nothing_confirmed_when_a_master_dies() {
    let mut nodes: [Server; 6] = cluster(2, 3);
    let writer = Writer::start(&nodes[1], "confirmed");
    hurry(&nodes);
    nodes[0].kill();
    wait_until_master(&nodes[3]);
    nodes[1..].iter().for_each(wait_until_up);
    nodes[0].restart();
    wait_until_follows(&nodes[0], &nodes[3]);
    writer.finish();
}

/// The steps of docs/cluster.md.
#[test]
#[ignore = "needs a stock server"]
fn a_redis_cluster_is_replaced_one_node_at_a_time() {
    let mut nodes = Vec::from([(); 4].map(|()| stock(Stock::Redis70).start()));
    form(&nodes, 3);
    let writer = Writer::start(&nodes[1], "all");
    let (mut retired, first_master) = (Vec::new(), id(&nodes[0]));
    // The first master's replica is replaced first.
    nodes.rotate_right(1);
    for step in 0..4 {
        nodes.push(ours(2).start());
        let (old, new) = (&nodes[0], &nodes[4]);
        let master = if step == 0 {
            first_master.clone()
        } else {
            id(old)
        };
        let role = format!("--cluster-slave --cluster-master-id {master}");
        manage(&format!("add-node {} {} {role}", at(new), at(old)));
        new.client().wait_for_info("master_link_status", "up");
        wait_for_agreement(&nodes);
        if step > 0 {
            new.client().check("CLUSTER FAILOVER");
            wait_until_follows(old, new);
            wait_for_agreement(&nodes);
        }
        manage(&format!("del-node {} {}", at(new), id(old)));
        retired.push(nodes.remove(0));
        wait_for_agreement(&nodes);
    }
    writer.finish();
}

#[test]
#[ignore = "needs a stock server"]
fn a_node_takes_the_place_of_redis_from_its_files_and_redis_takes_it_back() {
    let mut nodes = [ours(1), stock(Stock::Redis82)].map(|it| it.start());
    form(&nodes, 2);
    for program in [ours(4), stock(Stock::Redis82)] {
        nodes[1].stop();
        let file = fs::read(nodes[1].dir().join("nodes.conf")).unwrap();
        nodes[1] = program.file("nodes.conf", file).start();
        wait_for_agreement(&nodes);
        (nodes[0].client()).wait_for("GET a", &format!("-MOVED 15495 {}", at(&nodes[1])));
    }
}

#[test]
#[ignore = "needs a stock server"]
fn the_script_for_trying_it_out_makes_a_cluster_that_redis_benchmark_runs_on() {
    let reserved = [(); 6].map(|()| Port::reserve());
    let ports = reserved.each_ref().map(Port::number);
    let folder = TempDir::new().unwrap();
    let output = folder.path().join("output");
    let mut command = Program::new(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/try-cluster"));
    command.env("SLOTWISE", env!("CARGO_BIN_EXE_slotwise"));
    command.args(ports.map(|port| port.to_string()));
    command.stdout(Stdio::from(fs::File::create(&output).unwrap()));
    let script = Terminated(Process::spawn(command));
    wait_until("the cluster is ready", || {
        fs::read_to_string(&output)
            .unwrap()
            .contains("redis-cli -c")
    });
    let load = "-n 600 -c 6 -r 1000 -t set,get,incr,lpush,lpop,sadd,hset,mset -q";
    let report = run(
        "redis-benchmark",
        &format!("--cluster -p {} {load}", ports[0]),
    );
    assert_eq!(report.matches("requests per second").count(), 8, "{report}");
    for port in &ports[..3] {
        let mut master = Client::connect(*port).unwrap();
        assert_eq!(master.info_number("total_error_replies"), 0);
        assert!(master.call("DBSIZE").int() > 0);
        master.wait_for_info("connected_slaves", 1);
    }
    drop(script);
    assert!(ports.iter().all(|port| Client::connect(*port).is_err()));
}
