//! The thread that feeds the machine its inputs and carries out its effects.

use super::child::Child;
use super::{Sentinel, State, now, process};
use crate::control::{Connections, Dialing, Event};
use crate::engine::{Shared, Topic};
use crate::protocol::Frame;
use crate::sentinel::machine::{Effect, Exit, JobId, LinkId, Machine, Millis};
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

/// The largest reply that a sentinel asks for is INFO, which is a few kilobytes.
const MAX_REPLY_BYTES: usize = 4 << 20;
/// What Redis exits with after SENTINEL SIMULATE-FAILURE.
const SIMULATED_CRASH_CODE: i32 = 99;

pub struct ControlThread {
    shared: &'static Shared,
    connections: Connections,
    dialing: Dialing,
    /// The start of each link's next reply.
    inputs: HashMap<LinkId, Vec<u8>>,
    children: Vec<(JobId, Child)>,
    /// To and from the thread that waits for DNS. The machine bounds how many names it asks for.
    questions: Sender<String>,
    answers: Receiver<(String, Option<IpAddr>)>,
    next_tick: Millis,
}

impl ControlThread {
    pub fn spawn(
        shared: &'static Shared,
        sentinel: &'static Sentinel,
        connections: Connections,
        dialing: Dialing,
    ) -> io::Result<()> {
        let (questions, names) = channel::<String>();
        let (answer, answers) = channel();
        thread::Builder::new()
            .name("resolver".into())
            .spawn(move || {
                for name in names {
                    let ip = process::resolve(&name);
                    answer
                        .send((name, ip))
                        .expect("the control thread never ends");
                }
            })?;
        let mut this = Self {
            shared,
            connections,
            dialing,
            inputs: HashMap::new(),
            children: Vec::new(),
            questions,
            answers,
            next_tick: 0,
        };
        let run = move || loop {
            let timeout = Duration::from_millis(this.next_tick.saturating_sub(now()));
            let events = this.connections.wait(timeout);
            this.step(&mut sentinel.state.lock(), events);
        };
        thread::Builder::new()
            .name("sentinel".into())
            .spawn(run)
            .map(drop)
    }

    fn step(&mut self, State { machine, process }: &mut State, events: Vec<(u64, Event)>) {
        let now = now();
        for (id, event) in events {
            self.link_event(machine, now, LinkId(id), event);
        }
        for (name, ip) in self.answers.try_iter() {
            machine.resolved(now, &name, ip);
        }
        for (job, child) in std::mem::take(&mut self.children) {
            match child.reap() {
                Ok(exit) => machine.script_ended(now, job, exit),
                Err(child) => self.children.push((job, child)),
            }
        }
        if now >= self.next_tick {
            // We may have waited long for the lock, and nobody is silent whose answer lies unread.
            for (id, event) in self.connections.wait(Duration::ZERO) {
                self.link_event(machine, now, LinkId(id), event);
            }
            self.next_tick = machine.tick(now);
        }
        for effect in machine.commit(process) {
            self.carry_out(machine, now, effect);
        }
    }

    fn link_event(&mut self, machine: &mut Machine, now: Millis, link: LinkId, event: Event) {
        let failure = match event {
            Event::Connected(ip) => return machine.connected(now, link, ip),
            Event::Closed(error) => error.to_string(),
            Event::Received(bytes) => {
                let Some(input) = self.inputs.get_mut(&link) else {
                    return;
                };
                input.extend(bytes);
                match read_replies(input, |reply| machine.received(now, link, reply)) {
                    Ok(()) => return,
                    Err(reason) => reason.to_owned(),
                }
            }
        };
        machine.disconnected(now, link, &failure);
    }

    fn carry_out(&mut self, machine: &mut Machine, now: Millis, effect: Effect) {
        match effect {
            Effect::Connect(link, to) => {
                self.inputs.insert(link, Vec::new());
                self.connections.connect(link.0, to, &self.dialing);
            }
            Effect::Send(link, bytes) => self.connections.send(link.0, &bytes),
            Effect::Close(link) => {
                self.inputs.remove(&link);
                self.connections.close(link.0);
            }
            Effect::Resolve(name) => self.questions.send(name).expect("the resolver never ends"),
            Effect::Event {
                level,
                channel,
                text,
            } => {
                log::log!(level, "{channel} {text}");
                self.shared
                    .publish(Topic::Channel, channel.into(), text.into());
            }
            Effect::RunScript(job, argv) => match Child::spawn(argv) {
                Ok(child) => {
                    machine.script_started(job, child.pid());
                    self.children.push((job, child));
                }
                Err(error) => {
                    log::warn!("Cannot run a script: {error}");
                    let may_pass =
                        matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOMEM));
                    machine.script_ended(
                        now,
                        job,
                        if may_pass {
                            Exit::TRY_AGAIN
                        } else {
                            Exit::NOT_STARTED
                        },
                    );
                }
            },
            Effect::KillScript(job) => {
                let children = self.children.iter().filter(|(it, _)| *it == job);
                children.for_each(|(_, child)| child.kill());
            }
            Effect::Crash => {
                log::warn!("Exiting, as SENTINEL SIMULATE-FAILURE asked");
                std::process::exit(SIMULATED_CRASH_CODE);
            }
        }
    }
}

/// Hands over each whole reply in `input`, and leaves the rest.
fn read_replies(input: &mut Vec<u8>, mut take: impl FnMut(&Frame)) -> Result<(), &'static str> {
    let mut used = 0;
    while let Some((reply, length)) =
        Frame::parse(&input[used..]).map_err(|_| "its reply is not RESP")?
    {
        take(&reply);
        used += length;
    }
    input.drain(..used);
    match input.len() > MAX_REPLY_BYTES {
        true => Err("its reply is too long"),
        false => Ok(()),
    }
}
