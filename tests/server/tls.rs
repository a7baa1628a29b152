//! TLS, with certificates that `openssl` makes and with OpenSSL as the peer.

use crate::support::*;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{self, Stdio};
use tempfile::TempDir;

/// Two authorities, `ca` and `rogue`, and certificates from them.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let made = Self(TempDir::new().unwrap());
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        for name in ["ca", "rogue"] {
            // The same subject, so that only the signature tells them apart.
            made.openssl(&format!(
                "req -x509 {key} -subj /CN=authority -keyout {name}.key -out {name}.crt"
            ));
        }
        fs::write(made.path("leaf.ext"), "basicConstraints=CA:FALSE\n").unwrap();
        // With no extensions, OpenSSL before 3.2 makes a certificate of version 1.
        for (name, authority, options) in [
            ("server", "ca", "-extfile leaf.ext"),
            ("client", "ca", "-extfile leaf.ext"),
            ("forged", "rogue", "-extfile leaf.ext"),
            ("plain", "ca", ""),
            ("plain-forged", "rogue", ""),
        ] {
            made.openssl(&format!(
                "req {key} -subj /CN={name} -keyout {name}.key -out request"
            ));
            made.openssl(&format!("x509 -req -in request -CA {authority}.crt -CAkey {authority}.key -out {name}.crt {options}"));
        }
        made
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn command(&self, arguments: &str) -> process::Command {
        let mut command = process::Command::new("openssl");
        command.args(arguments.split_whitespace());
        command.current_dir(self.0.path());
        command
    }

    fn openssl(&self, arguments: &str) {
        let output = self.command(arguments).output().expect("openssl runs");
        assert!(output.status.success(), "{arguments}: {output:?}");
    }

    pub fn settings(&self, name: &str, port: &Port) -> String {
        let (port, folder) = (port.number(), self.path(""));
        format!(
            "--tls-port {port} --tls-ca-cert-file {folder}ca.crt --tls-cert-file {folder}{name}.crt --tls-key-file {folder}{name}.key"
        )
    }

    /// A client whose bytes `openssl s_client` carries, for as long as the process is kept.
    pub fn connect(&self, port: &Port, identity: &str, options: &str) -> (Client, Process) {
        let identity = match identity {
            "" => String::new(),
            name => format!("-cert {name}.crt -key {name}.key"),
        };
        let mut command = self.command(&format!(
            "s_client -quiet -verify_return_error -CAfile ca.crt -connect 127.0.0.1:{} {identity} {options}",
            port.number()
        ));
        let (ours, theirs) = UnixStream::pair().unwrap();
        command.stdin(OwnedFd::from(theirs.try_clone().unwrap()));
        command.stdout(OwnedFd::from(theirs)).stderr(Stdio::null());
        (Client::over(ours), Process::spawn(command))
    }

    fn is_served(&self, port: &Port, identity: &str, options: &str) -> bool {
        let (mut client, _carrier) = self.connect(port, identity, options);
        client.try_call("PING").is_ok_and(|it| it.matches("PONG"))
    }
}

#[test]
fn large_values_pushes_and_quit_pass_through_tls() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let value = Vec::from_iter((0..3_000_000).map(|n| (n % 251) as u8));
    for ring in ["yes", "no"] {
        let settings = certificates.settings("server", &port) + " --modern-io-uring " + ring;
        Server::builder()
            .args(settings)
            .at_1_and_4_threads(|server| {
                let (mut client, _carrier) = certificates.connect(&port, "client", "");
                client.call(args!["SET", "a", &value]).expect("OK");
                for reply in client.pipeline(["GET a", "GET a"]) {
                    assert!(reply.bytes() == value);
                }
                client.check(r#"SUBSCRIBE news => ["subscribe", "news", 1]"#);
                server.client().check("PUBLISH news x => 1");
                client.expect(r#"["message", "news", "x"]"#);
                client.check("QUIT => OK");
                client.expect_closed();
                server.client().wait_for_info("connected_clients", 1);
            });
    }
}

#[test]
fn a_flood_over_tls_does_not_starve_another_client() {
    const MAX_BURSTS: usize = 1000;
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let burst = format!("SET a {}\r\n", "x".repeat(1000)).repeat(200);
    let builder = Server::builder().args(certificates.settings("server", &port));
    builder.at_1_and_4_threads(|server| {
        let (mut flooder, _carrier) = certificates.connect(&port, "client", "");
        flooder.send("CLIENT REPLY OFF");
        let mut other = server.client();
        std::thread::scope(|scope| {
            let asking = scope.spawn(move || {
                wait_until("the flood has begun", || {
                    other.call("EXISTS a").matches("1")
                });
                (0..20).for_each(|_| other.check("PING => PONG"));
            });
            let bursts = (0..MAX_BURSTS).take_while(|_| !asking.is_finished());
            let sent = bursts.map(|_| flooder.send_raw(&burst)).count();
            assert!(sent < MAX_BURSTS, "it was not served during the flood");
        });
    });
}

#[test]
fn only_certificates_from_the_authority_are_let_in() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let builder = Server::builder().args(certificates.settings("plain", &port));
    builder.at_1_and_4_threads(|server| {
        let mut admin = server.client();
        let identities = ["client", "plain", "forged", "plain-forged", ""];
        for (mode, expected) in [
            ("yes", [true, true, false, false, false]),
            ("optional", [true, true, false, false, true]),
            ("no", [true; 5]),
        ] {
            admin.check(&format!("CONFIG SET tls-auth-clients {mode} => OK"));
            for version in ["-tls1_2", "-tls1_3"] {
                let served = identities.map(|it| certificates.is_served(&port, it, version));
                assert_eq!(served, expected, "{mode} {version}");
            }
        }
        let mut unencrypted = Client::connect(port.number()).unwrap();
        unencrypted.send("SET a 1");
        server.wait_for_log("corrupt message");
        admin.wait_for_info("connected_clients", 1);
        admin.check("EXISTS a => 0");
    });
}

#[test]
fn config_set_changes_tls_whole_or_not_at_all() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let server = Server::start(4);
    let mut admin = server.client();
    let refused = "-ERR CONFIG SET failed ...";
    admin.check(&format!(
        "CONFIG SET tls-port {} => {refused}",
        port.number()
    ));
    let settings = certificates.settings("server", &port).replace("--", "");
    admin.check(&format!("CONFIG SET {settings} => OK"));
    let (mut early, _carrier) = certificates.connect(&port, "client", "-tls1_2");
    early.check("PING => PONG");
    admin.check(&format!(
        "CONFIG SET tls-key-file {} => {refused}
         CONFIG SET tls-protocols TLSv1.1 => {refused}
         CONFIG SET tls-protocols TLSv1.3 tls-ciphersuites TLS_AES_128_GCM_SHA256 => OK",
        certificates.path("client.key")
    ));
    let is_served = |options| certificates.is_served(&port, "client", options);
    assert!(is_served("-tls1_3"));
    assert!(!is_served("-tls1_2"));
    assert!(!is_served("-ciphersuites TLS_AES_256_GCM_SHA384"));

    for kind in ["crt", "key"] {
        let file = |name| certificates.path(&format!("{name}.{kind}"));
        fs::copy(file("forged"), file("server")).unwrap();
    }
    assert!(is_served(""));
    let same_path = certificates.path("server.crt");
    admin.check(&format!("CONFIG SET tls-cert-file {same_path} => OK"));
    assert!(!is_served(""), "the new certificate is the one shown");
    early.check("PING => PONG");
}

#[test]
fn start_up_names_the_tls_setting_that_is_wrong() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    for (setting, file, reason) in [
        ("tls-cert-file", "missing", "cannot read tls-cert-file"),
        ("tls-cert-file", "server.key", "certificates in PEM"),
        ("tls-key-file", "server.crt", "unencrypted key"),
        ("tls-key-file", "client.key", "is not the key"),
    ] {
        let builder = Server::builder().args(certificates.settings("server", &port));
        let builder = builder.args(format!("--{setting} {}", certificates.path(file)));
        assert!(builder.fail_to_start().contains(reason), "{reason}");
    }
}

#[test]
fn a_sentinel_reaches_only_a_master_that_it_trusts() {
    let certificates = Certificates::new();
    let names = ["server", "plain", "forged"];
    let ports = names.map(|_| Port::reserve());
    let mut config = String::from("tls-replication yes\n");
    let masters = Vec::from_iter(names.iter().zip(&ports).map(|(name, port)| {
        config += &format!("sentinel monitor {name} 127.0.0.1 {} 1\n", port.number());
        config += &format!("sentinel auth-pass {name} secret\n");
        let settings = certificates.settings(name, port) + " --requirepass secret";
        Server::builder().threads(1).args(settings).start()
    }));
    let own_port = Port::reserve();
    let builder = Server::builder().threads(1).config(config);
    let sentinel = builder.args(certificates.settings("client", &own_port) + " --sentinel");
    let sentinel = sentinel.start();
    let mut client = sentinel.client();
    let mut run_id = |name| {
        client
            .call(args!["SENTINEL", "MASTER", name])
            .field("runid")
            .text()
    };
    wait_until("both trusted masters have answered", || {
        !run_id("server").is_empty() && !run_id("plain").is_empty()
    });
    masters[2].wait_for_log("received fatal alert");
    assert_eq!(run_id("forged"), "");
}

#[test]
fn sentinels_find_and_reach_each_other_over_tls() {
    let certificates = Certificates::new();
    let ports = [(); 3].map(|()| Port::reserve());
    let start = |builder: Builder, port| {
        builder
            .threads(1)
            .args(certificates.settings("server", port))
            .start()
    };
    let _master = start(Server::builder(), &ports[0]);
    let config = format!(
        "tls-replication yes\nsentinel monitor m 127.0.0.1 {} 2",
        ports[0].number()
    );
    let builder = Server::builder().config(config).args("--sentinel");
    let sentinels = [&ports[1], &ports[2]].map(|port| start(builder.clone(), port));
    for (sentinel, other) in sentinels.iter().zip([&ports[2], &ports[1]]) {
        let mut client = sentinel.client();
        client.wait_for(
            "SENTINEL SENTINELS m",
            &format!(r#"[[... "port", "{}", ...]]"#, other.number()),
        );
        client.wait_for("CLIENT LIST", r#""...-cmd ...""#);
    }
}
