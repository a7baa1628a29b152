//! The bus's links, the messages that they carry, and nodes.conf.

use super::*;
use crate::tls::Certificates;
use std::fs;

#[test]
fn messages_reach_every_node_and_shard_messages_their_own_shard() {
    let [first, second, replica] = &cluster(4, 2);
    let (mut far, mut near) = (second.client(), replica.client());
    far.check("SUBSCRIBE news");
    near.check("SSUBSCRIBE b");
    let large = "x".repeat(1 << 20);
    let mut publisher = first.client();
    publisher.check(&format!(
        "PUBLISH news {large} => 0\nSPUBLISH b 1\nPUBLISH news 2"
    ));
    assert!(far.read().items()[2].text() == large);
    far.expect(r#"["message", "news", "2"]"#);
    near.expect(r#"["smessage", "b", "1"]"#);
    publisher.check(r#"CLUSTER INFO => "...publishshard_sent:1\r...""#);
    wait_until("two links lead to each node", || {
        publisher.call("CLUSTER LINKS").items().len() == 4
    });
    publisher.wait_for_info("cluster_connections", 4);
}

#[test]
fn a_malformed_packet_or_an_unread_link_closes_only_that_link() {
    let [first, mut second] = cluster(1, 2);
    let mut damaged = [&b"RCmb\0\0\x08\xd0\0\x01"[..], &[0; 2246]].concat();
    for _ in 0..2 {
        let mut stranger = Client::connect(first.port() + 10_000).unwrap();
        stranger.send_raw(&damaged);
        stranger.expect_closed();
        damaged = b"GET / HTTP/1.1\r\n\r\n".into();
    }
    let mut client = first.client();
    client.check("SET b 1\nCONFIG SET cluster-link-sendbuf-limit 100kb");
    second.freeze();
    let large = vec![b'x'; 1 << 20];
    wait_until("the link overflows", || {
        client.call(args!["PUBLISH", "news", large]);
        !client
            .call("CLUSTER INFO")
            .text()
            .contains("limit_exceeded:0")
    });
    second.thaw();
    wait_for_agreement(&[first, second]);
}

#[test]
fn debug_closes_links_and_drops_messages() {
    let nodes = [(); 2].map(|()| ours(1).args("--enable-debug-command yes").start());
    form(&nodes, 2);
    let mut client = nodes[0].client();
    let newest_link = |client: &mut Client| {
        let links = client.call("CLUSTER LINKS");
        links
            .items()
            .iter()
            .map(|it| it.field("create-time").int())
            .max()
    };
    let before = newest_link(&mut client);
    client.check(&format!("DEBUG CLUSTERLINK KILL ALL {}", id(&nodes[1])));
    wait_until("a link is made again", || newest_link(&mut client) > before);
    client.check("DEBUG DROP-CLUSTER-PACKET-FILTER 4\nSUBSCRIBE news");
    let mut counter = nodes[0].client();
    wait_until("a message has come", || {
        nodes[1].client().check("PUBLISH news x");
        counter
            .call("CLUSTER INFO")
            .text()
            .contains("publish_received")
    });
    client.expect_silence();
}

#[test]
fn a_node_comes_back_from_its_file_and_refuses_one_that_is_damaged_or_in_use() {
    let mut nodes: [Server; 3] = cluster(4, 2);
    let (before, path) = (view(&nodes[2]), nodes[2].dir().join("nodes.conf"));
    nodes[0].client().check("SET b 1");
    let rival = ours(1).args(args!["--cluster-config-file", path.to_str().unwrap()]);
    assert!(rival.fail_to_start().contains("another node is using"));
    nodes[2].kill();
    let text = fs::read_to_string(&path).unwrap();
    let damaged = text.replace("0-8191", "0-99999");
    fs::write(&path, &damaged).unwrap();
    assert!(nodes[2].fail_to_restart().contains("is damaged"));
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
    fs::write(&path, text).unwrap();
    nodes[2].restart();
    assert_eq!(view(&nodes[2]), before);
    wait_until_follows(&nodes[2], &nodes[0]);
    nodes[2].client().check("READONLY\nGET b => \"1\"");

    let forgotten = id(&nodes[2]);
    nodes[2].kill();
    nodes[0]
        .client()
        .check(&format!("CLUSTER FORGET {forgotten}"));
    wait_for_agreement(&nodes[..2]);
}

#[test]
fn the_bus_and_migrate_run_over_tls() {
    let (certificates, ports) = (Certificates::new(), [(); 2].map(|()| Port::reserve()));
    let nodes = ports.each_ref().map(|port| {
        let settings = certificates.settings("server", port) + " --tls-cluster yes";
        ours(1).args(settings).start()
    });
    let (mut client, tls_port) = (nodes[0].client(), ports[1].number());
    client.check(&format!(
        "CLUSTER ADDSLOTSRANGE 0 8191\nCLUSTER MEET 127.0.0.1 {tls_port}"
    ));
    nodes[1].client().check("CLUSTER ADDSLOTSRANGE 8192 16383");
    wait_for_agreement(&nodes);
    client.check(&format!("GET a => -MOVED 15495 {}\nSET b 1", at(&nodes[1])));
    let (mut private, _carrier) = certificates.connect(&ports[0], "client", "");
    private.check(&format!("GET a => -MOVED 15495 127.0.0.1:{tls_port}"));
    (nodes[1].client()).check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(&nodes[0])));
    client.check(&format!("MIGRATE 127.0.0.1 {tls_port} b 0 20000 => OK"));
}

#[test]
fn what_a_node_announces_breaks_neither_its_packets_nor_its_file() {
    let mut node = ours(1).start();
    let (me, mut client) = (id(&node), node.client());
    for ip in ["a@b", "a=b", "\u{e9}"] {
        let reply = client.call(args!["CONFIG", "SET", "cluster-announce-ip", ip]);
        assert!(reply.is_error(), "{ip}");
    }
    let (setting, name) = ("cluster-announce-human-nodename", "no\u{a0}break");
    client
        .call(args!["CONFIG", "SET", setting, name])
        .expect("OK");
    client.check("CLUSTER SAVECONFIG");
    node.kill();
    node.restart();
    assert_eq!(id(&node), me);
}
