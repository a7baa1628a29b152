use super::deployment::Deployment;
use super::*;

/// Watches a port where nothing listens.
fn lonely_sentinel() -> (Server, Port) {
    let nobody = Port::reserve();
    (sentinel(&monitor(nobody.number(), 2)), nobody)
}

#[test]
fn only_the_commands_of_a_sentinel_are_served() {
    let (sentinel, nobody) = lonely_sentinel();
    let mut client = sentinel.client();
    client.check(
        r#"
        PING              => PONG
        ROLE              => ["sentinel", ["m"]]
        CLIENT SETNAME a  => OK
        ACL WHOAMI        => "default"
        CLIENT NO-TOUCH ON => -ERR unknown subcommand ...
        GET a             => -ERR unknown command 'GET', ...
        CONFIG GET port   => -ERR unknown command 'CONFIG', ...
        MULTI             => -ERR unknown command 'MULTI', ...
        PUBLISH news text => -ERR Only HELLO messages are accepted by Sentinel instances.
        SENTINEL          => -ERR wrong number of arguments for 'sentinel' command
        SENTINEL NOPE     => -ERR unknown subcommand 'NOPE'. Try SENTINEL HELP.
        SENTINEL MASTER   => -ERR wrong number of arguments for 'sentinel|master' command
        "#,
    );
    client.call("HELLO 2").field("mode").expect(r#""sentinel""#);
    assert_eq!(client.info("redis_mode"), "sentinel");
    let status = format!(
        "name=m,status=ok,address=127.0.0.1:{},slaves=0,sentinels=1",
        nobody.number()
    );
    assert_eq!(client.info("master0"), status);
    for command in ["INFO", "INFO ALL"] {
        let info = client.call(command).text();
        let sections: Vec<_> = info
            .lines()
            .filter_map(|line| line.strip_prefix("# "))
            .collect();
        assert_eq!(sections, ["Server", "Clients", "Stats", "CPU", "Sentinel"]);
    }
    client.check(r#"INFO memory => """#);
}

#[test]
fn a_data_server_has_no_sentinel_command() {
    Server::start(1)
        .client()
        .check("SENTINEL MASTERS => -ERR unknown command 'SENTINEL', ...");
}

#[test]
fn masters_are_added_reset_and_removed() {
    let (sentinel, nobody) = lonely_sentinel();
    let port = nobody.number();
    sentinel.client().check(&format!(
        r#"
        SENTINEL MONITOR m 127.0.0.1 {port} 1     => -ERR Duplicate master name.
        SENTINEL MONITOR n 127.0.0.1 {port} 0     => -ERR Quorum must be 1 or greater.
        SENTINEL MONITOR n 127.0.0.1 {port} x     => -ERR Invalid quorum
        SENTINEL MONITOR n 127.0.0.1 x 1          => -ERR Invalid port
        SENTINEL MONITOR n 127.0.0.1 65536 1      => -ERR Invalid port number.
        SENTINEL MONITOR n localhost {port} 1     => -ERR Invalid IP address or hostname specified
        SENTINEL MONITOR n 127.0.0.1 {port} 1     => OK
        SENTINEL GET-MASTER-ADDR-BY-NAME n        => ["127.0.0.1", "{port}"]
        SENTINEL GET-MASTER-ADDR-BY-NAME x        => nil-array
        SENTINEL REPLICAS n                       => []
        SENTINEL SLAVES x                         => -ERR No such master with that name
        SENTINEL INFO-CACHE n x                   => ["n", [[0, nil]]]
        SENTINEL CKQUORUM n                       => OK 1 usable Sentinels. Quorum and failover authorization can be reached
        SENTINEL CKQUORUM m                       => -NOQUORUM 1 usable Sentinels. Not enough available Sentinels to reach the specified quorum for this master
        SENTINEL FAILOVER n                       => -NOGOODSLAVE No suitable replica to promote
        SENTINEL RESET [mn]                       => 2
        SENTINEL REMOVE n                         => OK
        SENTINEL REMOVE n                         => -ERR No such master with that name
        SENTINEL PENDING-SCRIPTS                  => []
        SENTINEL SIMULATE-FAILURE help            => ["crash-after-election", "crash-after-promotion"]
        SENTINEL SIMULATE-FAILURE x               => -ERR Unknown failure simulation specified
        SENTINEL FLUSHCONFIG                      => OK
        "#
    ));
}

#[test]
fn settings_are_checked_and_changed() {
    let (sentinel, _nobody) = lonely_sentinel();
    let mut events = subscribe(&sentinel);
    sentinel.client().check(
        r#"
        SENTINEL SET m auth-pass secret quorum 3     => OK
        SENTINEL MASTER m                            => [... "quorum", "3", ...]
        SENTINEL SET m quorum 0                      => -ERR Invalid argument '0' for SENTINEL SET 'quorum'
        SENTINEL SET m colour red                    => -ERR Unknown option or number of arguments for SENTINEL SET 'colour'
        SENTINEL SET m rename-command PING           => -ERR Unknown option or number of arguments for SENTINEL SET 'rename-command'
        SENTINEL SET m rename-command PING ""        => -ERR Invalid argument '' for SENTINEL SET 'rename-command'
        SENTINEL SET m notification-script /bin/true => -ERR Reconfiguration of scripts path is denied ...
        SENTINEL CONFIG SET announce-port 7 loglevel warning => OK
        SENTINEL CONFIG GET loglevel announce-p* *port       => ["loglevel", "warning", "announce-port", "7"]
        SENTINEL CONFIG SET announce-port 65536              => -ERR Invalid value '65536' to SENTINEL CONFIG SET 'announce-port'
        SENTINEL CONFIG SET colour red                       => -ERR Invalid argument 'colour' to SENTINEL CONFIG SET
        SENTINEL CONFIG SET loglevel debug loglevel debug    => -ERR Duplicate argument 'loglevel' to SENTINEL CONFIG SET
        SENTINEL CONFIG SET loglevel debug announce-ip       => -ERR Missing argument 'announce-ip' value
        SENTINEL CONFIG SET loglevel                         => -ERR Only SENTINEL CONFIG GET ...
        SENTINEL CONFIG GET loglevel                         => ["loglevel", "warning"]
        SENTINEL DEBUG info-period 5 => OK
        SENTINEL DEBUG info-period 0 => -ERR Invalid argument '0' for SENTINEL DEBUG 'info-period'
        SENTINEL DEBUG info-period   => -ERR Unknown option or number of arguments for SENTINEL DEBUG 'info-period'
        SENTINEL DEBUG               => ["INFO-PERIOD", "5", "PING-PERIOD", "1000", ...]
        "#,
    );
    assert!(next_event(&mut events, "+set").ends_with(" auth-pass ******"));
}

#[test]
fn a_refused_command_changes_nothing() {
    let (sentinel, _nobody) = lonely_sentinel();
    sentinel.client().check(
        r#"
        SENTINEL SET m quorum 3 parallel-syncs 0   => -ERR Invalid argument ...
        SENTINEL MASTER m                          => [... "quorum", "2", ...]
        SENTINEL DEBUG info-period 5 ping-period 0 => -ERR Invalid argument ...
        SENTINEL DEBUG                             => ["INFO-PERIOD", "10000", ...]
        SENTINEL MONITOR "a\r\nb" 127.0.0.1 1 1    => -ERR A master name must be ...
        SENTINEL CONFIG SET announce-ip a,b        => -ERR Invalid value ...
        ROLE                                       => ["sentinel", ["m"]]
        "#,
    );
}

#[test]
fn a_malformed_hello_is_ignored_and_a_newer_one_is_obeyed() {
    let (sentinel, _nobody) = lonely_sentinel();
    let [peer, master] = [Port::reserve(), Port::reserve()];
    let (peer, master, id) = (peer.number(), master.number(), "a".repeat(40));
    let mut client = sentinel.client();
    for hello in [
        String::new(),
        format!("127.0.0.1,{peer},{id},5,m,127.0.0.1,{master}"),
        format!("127.0.0.1,{peer},{id},5,m,127.0.0.1,99999,5"),
        format!("127.0.0.1,{peer},a\r\nb,5,m,127.0.0.1,{master},5"),
        format!("127.0.0.1,{peer},{id},-5,m,127.0.0.1,{master},5"),
        format!("127.0.0.1,{peer},{id},5,other,127.0.0.1,{master},5"),
    ] {
        client
            .call(["PUBLISH", "__sentinel__:hello", &hello])
            .expect("1");
        client.check("SENTINEL SENTINELS m => []");
    }
    client.check(&format!(
        r#"
        PUBLISH __sentinel__:hello 127.0.0.1,{peer},{id},5,m,127.0.0.1,{master},5 => 1
        PUBLISH __sentinel__:hello 127.0.0.1,{peer},{id},5,m,127.0.0.1,{peer},4   => 1
        SENTINEL GET-MASTER-ADDR-BY-NAME m => ["127.0.0.1", "{master}"]
        SENTINEL SENTINELS m               => [["name", "{id}", ...]]
        "#
    ));
}

#[test]
#[ignore = "needs a stock server"]
fn instances_are_described_as_a_stock_sentinel_does() {
    let stock = Server::stock(Stock::Redis70);
    let sentinels = [Server::builder(), stock.clone(), Server::builder()];
    let deployment = Deployment::start(&stock, sentinels, 2, "");
    let varies = [
        "link-pending",
        "last-",
        "info-refresh",
        "role-reported-time",
        "slave-repl",
    ];
    let describe = |sentinel: &Server, command: &str, port: u16| -> Vec<String> {
        let reply = sentinel.client3().call(command);
        let mut all = reply.items().iter();
        let Some(Value::Map(fields)) = all.find(|it| it.field("port").text() == port.to_string())
        else {
            panic!("{command} gave {reply}");
        };
        let show = |(name, value): &(Value, Value)| match varies
            .iter()
            .any(|it| name.text().starts_with(it))
        {
            true => name.text(),
            false => format!("{name} {value}"),
        };
        fields.iter().map(show).collect()
    };
    let Deployment { servers, sentinels } = &deployment;
    for (command, subject) in [
        ("SENTINEL MASTERS", &servers[0]),
        ("SENTINEL REPLICAS m", &servers[2]),
        ("SENTINEL SENTINELS m", &sentinels[2]),
    ] {
        let mut both = [Vec::new(), Vec::new()];
        // The flags say `disconnected` until the last link is up.
        wait_until("both are connected", || {
            both = [0, 1].map(|it| describe(&sentinels[it], command, subject.port()));
            !both.concat().concat().contains("disconnected")
        });
        assert_eq!(both[0], both[1]);
    }
}
