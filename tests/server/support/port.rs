//! Loopback ports that no other test takes, in this process or in another.
//!
//! Asking the kernel for port 0 and letting go of it would race with every outgoing connection.
//! So ports come from below the ephemeral range, and each is held through an abstract Unix socket
//! named after it, which the kernel frees however the test ends.

use socket2::{Domain, Socket, Type};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr as UnixAddr, UnixDatagram};

const PORTS: Range<u16> = 12_000..22_000;
const CLUSTER_BUS_OFFSET: u16 = 10_000;

/// A free port, reserved until this is dropped. Its cluster bus port is free too.
pub struct Port {
    number: u16,
    _reservation: UnixDatagram,
}

impl Port {
    pub fn reserve() -> Port {
        let start = fastrand::u16(PORTS);
        (start..PORTS.end)
            .chain(PORTS.start..start)
            .find_map(Port::try_reserve)
            .expect("a free loopback port")
    }

    fn try_reserve(number: u16) -> Option<Port> {
        let name = UnixAddr::from_abstract_name(format!("slotwise-test-port-{number}")).ok()?;
        let _reservation = UnixDatagram::bind_addr(&name).ok()?;
        (is_free(number) && is_free(number + CLUSTER_BUS_OFFSET)).then_some(Port {
            number,
            _reservation,
        })
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}

/// Binds without listening, so that a copy of the probe in a forked child blocks no server.
fn is_free(port: u16) -> bool {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
    probe.set_reuse_address(true).expect("SO_REUSEADDR");
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    probe.bind(&address.into()).is_ok()
}
