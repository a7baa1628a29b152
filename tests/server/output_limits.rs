//! `client-output-buffer-limit`.

use crate::support::*;

const DISCONNECTIONS: &str = "client_output_buffer_limit_disconnections";

/// A subscriber that reads nothing, and whose socket takes little.
fn stuck_subscriber(server: &Server) -> Client {
    let mut client = server.client();
    let socket = client.socket();
    socket.set_recv_buffer_size(4096).expect("a small buffer");
    client.check("SUBSCRIBE ch");
    client
}

#[test]
fn a_stuck_subscriber_is_dropped_and_holds_nobody_up() {
    let builder = Server::builder().config("client-output-buffer-limit pubsub 1mb 0 0");
    builder.at_1_and_4_threads(|server| {
        let _stuck = stuck_subscriber(server);
        let (mut healthy, mut sender) = (server.client(), server.client());
        healthy.check("SUBSCRIBE ch");
        let payload = "x".repeat(128 << 10);
        let mut receivers = (0..256).map(|_| {
            let receivers = sender.call(args!["PUBLISH", "ch", &payload]).int();
            assert!(healthy.read().items()[2].bytes() == payload.as_bytes());
            receivers
        });
        assert!(receivers.any(|receivers| receivers == 1));
        assert_eq!(sender.info_number(DISCONNECTIONS), 1);
        server.wait_for_log("output buffer limits");
    });
}

/// All of the message is with the transport by then, and nothing more is added.
#[test]
fn a_soft_limit_closes_only_after_its_time() {
    let builder = Server::builder().config("client-output-buffer-limit pubsub 0 1mb 1000");
    builder.at_1_and_4_threads(|server| {
        let _stuck = stuck_subscriber(server);
        let mut sender = server.client();
        sender.call(args!["PUBLISH", "ch", "x".repeat(12 << 20)]);
        sender.wait_for("CLIENT LIST TYPE pubsub", r#""...events=rw...""#);
        sender.check(
            r#"
            PUBSUB NUMSUB ch => ["ch", 1]
            CONFIG SET client-output-buffer-limit "pubsub 0 1mb 1" => OK
            "#,
        );
        sender.wait_for("PUBSUB NUMSUB ch", r#"["ch", 0]"#);
    });
}

#[test]
fn a_reply_past_the_normal_limit_is_never_sent() {
    let builder = Server::builder().config("client-output-buffer-limit normal 100kb 0 0");
    builder.at_1_and_4_threads(|server| {
        let mut admin = server.client();
        admin.check("SETRANGE a 200000 x\nSETRANGE b 50000 x");
        assert_eq!(admin.call("GET b").bytes().len(), 50_001);
        for pipeline in [&["GET a"][..], &["GET b"; 3], &["PING", "GET a", "SET c 1"]] {
            let mut client = server.client();
            client.send_all(pipeline);
            client.expect_closed();
        }
        admin.check("EXISTS c => 0");
        assert_eq!(admin.info_number(DISCONNECTIONS), 3);
    });
}

#[test]
fn a_monitor_is_in_the_normal_class() {
    let builder = Server::builder().config("client-output-buffer-limit normal 100kb 0 0");
    builder.at_1_and_4_threads(|server| {
        let mut monitor = server.client();
        monitor.check("MONITOR => OK");
        server.client().call(args!["SET", "a", "x".repeat(200_000)]);
        monitor.expect_closed();
    });
}
