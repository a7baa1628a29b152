//! A loopback proxy in front of a master, which can cut its links or stop passing bytes.

use crate::support::*;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

struct Valve {
    /// How many more bytes may go from the master to its replicas. At 0, none go either way.
    allowance: usize,
    sockets: Vec<TcpStream>,
    cuts: u64,
    is_dropped: bool,
}

type Shared = Arc<(Mutex<Valve>, Condvar)>;

pub struct Proxy {
    pub port: u16,
    shared: Shared,
}

impl Proxy {
    pub fn to(master: &Server) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let valve = Valve {
            allowance: usize::MAX,
            sockets: Vec::new(),
            cuts: 0,
            is_dropped: false,
        };
        let proxy = Proxy {
            port: listener.local_addr().unwrap().port(),
            shared: Arc::new((Mutex::new(valve), Condvar::new())),
        };
        let (shared, master) = (Arc::clone(&proxy.shared), master.port());
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut valve = shared.0.lock().unwrap();
                if valve.is_dropped {
                    return;
                }
                let Ok(far) = TcpStream::connect(("127.0.0.1", master)) else {
                    continue;
                };
                for (from, to, is_metered) in [(&near, &far, false), (&far, &near, true)] {
                    let ends = [from, to].map(|socket| socket.try_clone().unwrap());
                    let (shared, cuts) = (Arc::clone(&shared), valve.cuts);
                    thread::spawn(move || pass(ends, is_metered, &shared, cuts));
                }
                valve.sockets.extend([near, far]);
            }
        });
        proxy
    }

    fn change(&self, change: impl FnOnce(&mut Valve)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }

    pub fn stall_after(&self, bytes: usize) {
        self.change(|valve| valve.allowance = bytes);
    }

    #[track_caller]
    pub fn wait_for_stall(&self) {
        wait_until("the proxy stalls", || {
            self.shared.0.lock().unwrap().allowance == 0
        });
    }

    pub fn flow(&self) {
        self.stall_after(usize::MAX);
    }

    /// Closes the present connections, with whatever is in them.
    pub fn cut(&self) {
        self.change(|valve| {
            valve.cuts += 1;
            (valve.sockets.drain(..)).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        });
    }
}

fn pass([mut from, mut to]: [TcpStream; 2], is_metered: bool, shared: &Shared, cuts: u64) {
    let mut buffer = vec![0; 64 * 1024];
    to.set_nodelay(true).unwrap();
    'reading: while let Ok(len @ 1..) = from.read(&mut buffer) {
        let mut rest = &buffer[..len];
        while !rest.is_empty() {
            let is_stalled = |valve: &mut Valve| valve.allowance == 0 && valve.cuts == cuts;
            let mut valve = shared
                .1
                .wait_while(shared.0.lock().unwrap(), is_stalled)
                .unwrap();
            let (passing, is_cut) = (rest.len().min(valve.allowance), valve.cuts != cuts);
            valve.allowance -= if is_metered && !is_cut { passing } else { 0 };
            drop(valve);
            if is_cut || to.write_all(&rest[..passing]).is_err() {
                break 'reading;
            }
            rest = &rest[passing..];
        }
    }
    drop(to.shutdown(Shutdown::Both));
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|valve| valve.is_dropped = true);
        self.cut();
        drop(TcpStream::connect(("127.0.0.1", self.port)));
    }
}
