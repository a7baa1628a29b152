//! The sockets that the server listens on, kept in step with the settings.

use crate::config::{BindAddress, Config, change_refused};
use crate::engine::{Core, Shared};
use crate::protocol::Error;
use parking_lot::Mutex;
use socket2::{Domain, SockAddr, Socket, Type};
use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// What is spoken on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Tls,
    Metrics,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Tcp, Self::Tls, Self::Metrics];

    /// Its name, its port's setting, and the port.
    fn describe(self, config: &Config) -> (&'static str, &'static str, u16) {
        match self {
            Self::Tcp => ("tcp", "port", config.port),
            Self::Tls => ("tls", "tls-port", config.tls_port),
            Self::Metrics => ("metrics", "metrics-port", config.metrics_port),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Place {
    Network(SocketAddr),
    /// Absolute, so that it outlasts a change of `dir`.
    Unix(PathBuf),
}

pub struct Listener {
    pub socket: Socket,
    pub kind: Kind,
    pub name: &'static str,
    pub place: Place,
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Network(address) => write!(f, "{} on {address}", self.name),
            Place::Unix(path) => write!(f, "unix on {}", path.display()),
        }
    }
}

#[derive(Default)]
pub struct Listeners {
    open: Mutex<Vec<Arc<Listener>>>,
    /// A byte on it makes the acceptor look at the list again.
    changed: OnceLock<UnixStream>,
}

impl Listeners {
    /// Returns what becomes readable when the list changes.
    pub fn start(&self, listeners: Vec<Arc<Listener>>) -> io::Result<UnixStream> {
        let (writer, reader) = UnixStream::pair()?;
        writer.set_nonblocking(true)?;
        self.changed.get_or_init(|| writer);
        *self.open.lock() = listeners;
        Ok(reader)
    }

    pub fn all(&self) -> Vec<Arc<Listener>> {
        self.open.lock().clone()
    }
}

/// The kind of port that could not be opened, and a line with the cause and the remedy.
struct Failure(Kind, String);

pub fn bind_all(config: &Config) -> Result<Vec<Arc<Listener>>, String> {
    let mut listeners = Vec::new();
    update(&mut listeners, config).map_err(|Failure(_, line)| line)?;
    if let Some(path) = &config.unixsocket {
        let listener = bind_unix(path, config).map_err(|error| {
            let remedy = "give --unixsocket a short path in a directory that this user can write";
            format!("Failed opening Unix socket {path:?}: {error}; {remedy}")
        });
        listeners.push(Arc::new(listener?));
    }
    if listeners.iter().all(|it| it.kind == Kind::Metrics) {
        let remedy = "set --port, and a --bind address that this host has";
        return Err(format!("there is nothing to listen on; {remedy}"));
    }
    Ok(listeners)
}

pub fn apply(core: &mut Core, old: &Config, new: &Config) -> Result<(), Error> {
    let has_moved = |kind: Kind| kind.describe(old) != kind.describe(new);
    if old.bind == new.bind && !Kind::ALL.into_iter().any(has_moved) {
        return Ok(());
    }
    let listeners = core.shared.singleton::<Listeners>();
    let updated = update(&mut listeners.open.lock(), new);
    if let Some(mut changed) = listeners.changed.get() {
        // It fails only when earlier bytes are still unread, and those will do.
        let _ = changed.write(&[0]);
    }
    updated.map_err(|Failure(kind, line)| {
        log::warn!("{line}");
        let (setting, reason) = match has_moved(kind) {
            true => (
                kind.describe(new).1,
                "Unable to listen on this port. Check server logs.",
            ),
            false => ("bind", "Failed to bind to specified addresses."),
        };
        change_refused(setting.as_bytes(), reason)
    })
}

/// Closes the ports that the settings do not have, and then opens those that are missing.
fn update(open: &mut Vec<Arc<Listener>>, config: &Config) -> Result<(), Failure> {
    let mut wanted = Vec::new();
    for kind in Kind::ALL {
        let port = kind.describe(config).2;
        for host in config.bind.iter().filter(|_| port != 0) {
            match host.resolve(port) {
                Ok(address) => wanted.push((kind, host, address)),
                Err(error) => excuse(kind, host, config, &error)?,
            }
        }
    }
    let serves =
        |it: &Listener, kind, address| it.kind == kind && it.place == Place::Network(address);
    let is_unwanted = |it: &mut Arc<Listener>| {
        let is_wanted = wanted.iter().any(|&(kind, _, at)| serves(it, kind, at));
        !is_wanted && matches!(it.place, Place::Network(_))
    };
    for listener in open.extract_if(.., is_unwanted) {
        // The acceptor may still hold the socket, and this frees the port at once.
        let _ = listener.socket.shutdown(Shutdown::Both);
    }
    for (kind, host, address) in wanted {
        if !open.iter().any(|it| serves(it, kind, address)) {
            match bind(kind, address, config) {
                Ok(listener) => open.push(Arc::new(listener)),
                Err(error) => excuse(kind, host, config, &error)?,
            }
        }
    }
    Ok(())
}

fn bind(kind: Kind, address: SocketAddr, config: &Config) -> io::Result<Listener> {
    let socket = crate::control::listening_socket(address, config.tcp_backlog)?;
    if config.socket_mark_id != 0
        && let Err(error) = socket.set_mark(config.socket_mark_id)
    {
        log::warn!("socket-mark-id has no effect: {error}; grant CAP_NET_ADMIN");
    }
    Ok(Listener {
        socket,
        kind,
        name: kind.describe(config).0,
        place: Place::Network(address),
    })
}

fn bind_unix(path: &Path, config: &Config) -> io::Result<Listener> {
    // What a crash left behind goes. A live server's socket, or any other file, stays.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(Listener {
        socket,
        kind: Kind::Tcp,
        name: "unix",
        place: Place::Unix(std::path::absolute(path)?),
    })
}

pub fn remove_unix_socket(shared: &Shared) {
    for listener in shared.singleton::<Listeners>().all() {
        if let Place::Unix(path) = &listener.place
            && let Err(error) = fs::remove_file(path)
        {
            log::warn!("Cannot remove the Unix socket: {error}");
        }
    }
}

/// Passes over an optional address that this host lacks, and explains any other failure.
fn excuse(
    kind: Kind,
    host: &BindAddress,
    config: &Config,
    error: &io::Error,
) -> Result<(), Failure> {
    let (_, setting, port) = kind.describe(config);
    if host.optional && is_absent(error) {
        log::debug!("Not listening on {}: {error}", host.host);
        return Ok(());
    }
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("stop the server that has it, or choose another --{setting}")
        }
        io::ErrorKind::PermissionDenied => {
            format!("choose a --{setting} above 1023, or grant CAP_NET_BIND_SERVICE")
        }
        _ => "give --bind an address that this host has".into(),
    };
    let line = format!(
        "cannot listen on {} port {port}: {error}; {remedy}",
        host.host
    );
    Err(Failure(kind, line))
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
