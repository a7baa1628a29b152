//! The sockets that the server listens on.

use super::startup::StartupError;
use crate::config::{BindAddress, Config};
use socket2::{Domain, Socket, Type};
use std::net::SocketAddr;
use std::{fmt, io};

pub struct Listener {
    pub socket: Socket,
    address: SocketAddr,
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "tcp on {}", self.address)
    }
}

pub fn bind_all(config: &Config) -> Result<Vec<Listener>, StartupError> {
    let mut listeners = Vec::new();
    for address in config.bind.iter().filter(|_| config.port != 0) {
        match bind(address, config) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && is_absent(&error) => {
                log::debug!("Not listening on {}: {error}", address.host);
            }
            Err(error) => return Err(explain(address, config.port, &error)),
        }
    }
    if listeners.is_empty() {
        return Err(
            "there is nothing to listen on; set --port, and a --bind address that this host has"
                .into(),
        );
    }
    Ok(listeners)
}

fn bind(address: &BindAddress, config: &Config) -> io::Result<Listener> {
    let address = address.resolve(config.port)?;
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    // Not SO_REUSEPORT: a second server on the port must fail, not take half the clients.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(config.tcp_backlog)?;
    Ok(Listener { socket, address })
}

fn is_absent(error: &io::Error) -> bool {
    let unsupported = [
        libc::EAFNOSUPPORT,
        libc::EPROTONOSUPPORT,
        libc::EPFNOSUPPORT,
        libc::ENOPROTOOPT,
    ];
    error.kind() == io::ErrorKind::AddrNotAvailable
        || error
            .raw_os_error()
            .is_some_and(|code| unsupported.contains(&code))
}

fn explain(address: &BindAddress, port: u16, error: &io::Error) -> StartupError {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => "stop the server that has it, or choose another --port",
        io::ErrorKind::PermissionDenied => {
            "choose a --port above 1023, or grant CAP_NET_BIND_SERVICE"
        }
        _ => "give --bind an address that this host has",
    };
    StartupError(format!(
        "cannot listen on {} port {port}: {error}; {remedy}",
        address.host
    ))
}
