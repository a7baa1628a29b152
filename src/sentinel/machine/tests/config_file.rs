use crate::sentinel::machine::simulation::Disk;

const MONITOR: &str = "sentinel monitor m 10.0.0.1 6379 2";

#[test]
fn every_line_is_written_back_whatever_the_order() {
    let mut disk = Disk::holding(
        "sentinel myid 0123456789012345678901234567890123456789
         sentinel deny-scripts-reconfig no
         sentinel resolve-hostnames yes
         sentinel announce-hostnames yes
         sentinel announce-ip here
         sentinel announce-port 1234
         sentinel sentinel-user u
         sentinel sentinel-pass \"two words\"
         sentinel monitor m unresolved 6379 2
         sentinel down-after-milliseconds m 1
         sentinel failover-timeout m 2
         sentinel parallel-syncs m 3
         sentinel notification-script m /bin/n
         sentinel client-reconfig-script m /bin/c
         sentinel auth-pass m p
         sentinel auth-user m u
         sentinel master-reboot-down-after-period m 4
         sentinel rename-command m CONFIG other
         sentinel config-epoch m 5
         sentinel leader-epoch m 6
         sentinel known-replica m ::1 6380
         sentinel known-sentinel m 10.0.0.3 0 abc
         sentinel current-epoch 7",
    );
    let lines = disk.lines.clone();
    disk.lines.reverse();
    disk.boot(0, 0).unwrap().commit(&mut disk);
    assert_eq!(disk.lines, lines);
}

#[test]
fn a_bad_line_is_named_with_its_reason() {
    for (line, reason) in [
        ("monitor m 10.0.0.2 6379 2", "Duplicate master name."),
        ("monitor n 10.0.0.2 6379 0", "Quorum must be 1 or greater."),
        ("monitor n 10.0.0.2 65536 1", "Invalid port number."),
        (
            "monitor n node.2 6379 1",
            "Can't resolve instance hostname.",
        ),
        ("monitor a,b 10.0.0.2 6379 1", "A master name must be"),
        ("auth-pass n secret", "No such master with specified name."),
        (
            "failover-timeout m 5s",
            "failover-timeout must be a whole number above 0.",
        ),
        (
            "notification-script m /missing",
            "Notification script seems non existing",
        ),
        ("myid abc", "Malformed Sentinel id"),
        (
            "resolve-hostnames maybe",
            "resolve-hostnames must be yes or no.",
        ),
        ("config-epoch m -1", "An epoch must be"),
        (
            "colour m red",
            "Unrecognized sentinel configuration statement.",
        ),
    ] {
        let error = Disk::holding(&format!("{MONITOR}\nsentinel {line}"))
            .boot(0, 0)
            .err()
            .unwrap();
        assert!(
            error.to_string().starts_with(&format!("line 2: {reason}")),
            "{error}"
        );
    }
}
