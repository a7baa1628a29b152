//! Sentinels over our own data servers.

use super::failover::{Fault, ours, survives};
use super::*;

#[test]
#[ignore = "needs redis-py"]
fn three_of_ours_replace_a_master_of_ours() {
    survives(Fault::Kill, &Server::builder().threads(1), ours(), 2);
    survives(Fault::Freeze, &Server::builder().threads(4), ours(), 2);
}

#[test]
#[ignore = "needs a stock server"]
fn three_stock_sentinels_replace_a_master_of_ours() {
    for (fault, threads) in [(Fault::Kill, 4), (Fault::Freeze, 1)] {
        survives(
            fault,
            &Server::builder().threads(threads),
            Stock::ALL.map(Server::stock),
            2,
        );
    }
}

#[test]
fn the_script_for_trying_it_out_fails_over_and_cleans_up() {
    let reserved = [(); 6].map(|()| Port::reserve());
    let ports = reserved.each_ref().map(Port::number);
    let mut command =
        std::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/try-sentinel"));
    command.env("SLOTWISE", env!("CARGO_BIN_EXE_slotwise"));
    command
        .args(ports.map(|port| port.to_string()))
        .stdout(std::process::Stdio::null());
    let script = Terminated(Process::spawn(command));
    for port in &ports[3..] {
        wait_until("the sentinel listens", || Client::connect(*port).is_ok());
        let mut sentinel = Client::connect(*port).unwrap();
        sentinel.check(QUICK_PERIODS);
        sentinel.wait_for("INFO sentinel", r#""...slaves=2,sentinels=3...""#);
    }
    Client::connect(ports[0])
        .unwrap()
        .send("SHUTDOWN NOSAVE NOW");
    let mut sentinel = Client::connect(ports[3]).unwrap();
    wait_until("a replica is the master", || {
        sentinel
            .call("SENTINEL MASTER mymaster")
            .field("port")
            .text()
            != ports[0].to_string()
    });
    drop(script);
    assert!(ports.iter().all(|port| Client::connect(*port).is_err()));
}
