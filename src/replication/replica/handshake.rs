//! A replica's opening words with its master: a state machine that takes bytes and gives bytes.

use crate::config::Config;
use crate::protocol::{encode_command, parse_integer};
use crate::replication::history::Position;
use std::collections::VecDeque;

/// The length of a replication id, and of the mark that ends a snapshot.
pub const ID_BYTES: usize = 40;
/// No reply of a master comes near this.
const MAX_LINE_BYTES: usize = 4096;

/// What the replica asks for.
#[derive(Clone, Default)]
pub struct Request {
    pub position: Option<Position>,
    /// The other server is to become the master first.
    pub hands_over: bool,
}

/// How the end of a snapshot is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Mark(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The stream follows, under a new id if there is one.
    Continue(Option<String>),
    /// A snapshot of this position will follow, when the master is ready.
    Full(Position),
    /// It follows now.
    Snapshot(Framing),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The master said no to PSYNC.
    Refused(String),
    Other(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Pong,
    Login,
    /// A master may not know the option, which does no harm.
    Option,
    Sync,
    Header,
}

pub struct Handshake {
    awaited: VecDeque<Awaited>,
    /// What to send once the master has answered PING, and once it has answered those.
    introduction: Vec<u8>,
    psync: Vec<u8>,
    input: Vec<u8>,
    /// What to send now.
    pub output: Vec<u8>,
}

pub fn is_id(text: &[u8]) -> bool {
    text.len() == ID_BYTES && text.iter().all(u8::is_ascii_alphanumeric)
}

impl Handshake {
    pub fn new(config: &Config, request: &Request) -> Self {
        let (mut awaited, mut introduction) = (VecDeque::from([Awaited::Pong]), Vec::new());
        if let Some(password) = &config.masterauth {
            let user = config.masteruser.as_deref();
            let words = [&b"AUTH"[..]]
                .into_iter()
                .chain(user)
                .chain([&password[..]]);
            encode_command(&mut introduction, &Vec::from_iter(words));
            awaited.push_back(Awaited::Login);
        }
        let mut replconf = |options: &[&str]| {
            encode_command(&mut introduction, &[&["REPLCONF"], options].concat());
            awaited.push_back(Awaited::Option);
        };
        replconf(&["listening-port", &announced_port(config).to_string()]);
        if let Some(host) = &config.replica_announce_ip {
            replconf(&["ip-address", host]);
        }
        replconf(&["capa", "eof", "capa", "psync2"]);
        awaited.push_back(Awaited::Sync);

        let (id, next) = match &request.position {
            Some(Position { id, offset }) => (&id[..], (offset + 1).to_string()),
            None => ("?", "-1".to_owned()),
        };
        let (mut psync, mut output) = (Vec::new(), Vec::new());
        let words = ["PSYNC", id, &next, "FAILOVER"];
        encode_command(&mut psync, &words[..3 + usize::from(request.hands_over)]);
        encode_command(&mut output, &["PING"]);
        Self {
            awaited,
            introduction,
            psync,
            input: Vec::new(),
            output,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    pub fn is_over(&self) -> bool {
        self.awaited.is_empty()
    }

    /// The bytes that came after its last line.
    pub fn into_rest(self) -> Vec<u8> {
        self.input
    }

    /// Reads lines until one is an answer, or there are no more.
    pub fn next(&mut self) -> Result<Option<Answer>, Failure> {
        while let Some(&awaited) = self.awaited.front() {
            let Some(end) = memchr::memchr(b'\n', &self.input) else {
                return match self.input.len() {
                    0..=MAX_LINE_BYTES => Ok(None),
                    _ => Err(Failure::Other("it does not speak Redis's protocol".into())),
                };
            };
            let line = Vec::from_iter(self.input.drain(..=end));
            // A master that is not ready sends empty lines.
            if let line @ [_, ..] = line.trim_ascii_end() {
                self.awaited.pop_front();
                if let Some(answer) = self.take(awaited, line)? {
                    return Ok(Some(answer));
                }
            }
        }
        Ok(None)
    }

    fn take(&mut self, awaited: Awaited, line: &[u8]) -> Result<Option<Answer>, Failure> {
        let said = |what: &str| {
            format!(
                "it answered {what} with \"{:.200}\"",
                line.escape_ascii().to_string()
            )
        };
        let wants_login = ["-NOAUTH", "-NOPERM", "-ERR operation not permitted"];
        let wants_login = (wants_login.iter()).any(|start| line.starts_with(start.as_bytes()));
        match awaited {
            Awaited::Pong if line[0] == b'+' || wants_login => {
                self.output.append(&mut self.introduction)
            }
            Awaited::Pong => return Err(Failure::Other(said("PING"))),
            Awaited::Login if line[0] == b'-' => {
                let reason = said("masteruser and masterauth");
                return Err(Failure::Other(format!(
                    "Unable to AUTH to MASTER: {reason}"
                )));
            }
            Awaited::Login | Awaited::Option => {}
            Awaited::Sync => {
                let answer = parse_answer(line).ok_or_else(|| Failure::Refused(said("PSYNC")))?;
                if matches!(answer, Answer::Full(_)) {
                    self.awaited.push_back(Awaited::Header);
                }
                return Ok(Some(answer));
            }
            Awaited::Header => {
                let framing = parse_framing(line).ok_or_else(|| Failure::Other(said("PSYNC")))?;
                return Ok(Some(Answer::Snapshot(framing)));
            }
        }
        // A master refuses a PSYNC that comes before its earlier replies have left.
        if self.awaited.front() == Some(&Awaited::Sync) {
            self.output.append(&mut self.psync);
        }
        Ok(None)
    }
}

fn announced_port(config: &Config) -> u16 {
    match (
        config.replica_announce_port,
        config.tls_replication,
        config.tls_port,
    ) {
        (0, true, port @ 1..) | (port @ 1.., ..) => port,
        _ => config.port,
    }
}

fn parse_answer(line: &[u8]) -> Option<Answer> {
    let id = |text: &[u8]| is_id(text).then(|| String::from_utf8_lossy(text).into_owned());
    match Vec::from_iter(line.split(|byte| *byte == b' '))[..] {
        [b"+CONTINUE"] => Some(Answer::Continue(None)),
        [b"+CONTINUE", text, ..] => Some(Answer::Continue(Some(id(text)?))),
        [b"+FULLRESYNC", text, offset, ..] => Some(Answer::Full(Position {
            id: id(text)?,
            offset: parse_integer(offset)?.try_into().ok()?,
        })),
        _ => None,
    }
}

fn parse_framing(line: &[u8]) -> Option<Framing> {
    let rest = line.strip_prefix(b"$")?;
    Some(match rest.strip_prefix(b"EOF:") {
        Some(mark) => Framing::Mark(mark.get(..ID_BYTES)?.to_vec()),
        None => Framing::Length(parse_integer(rest)?.try_into().ok()?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789012345678901234567890123456789";

    fn sent(handshake: &mut Handshake) -> String {
        let text = String::from_utf8(std::mem::take(&mut handshake.output)).unwrap();
        Vec::from_iter(text.lines().filter(|line| !line.starts_with(['*', '$']))).join(" ")
    }

    fn answers(replies: &str) -> Result<Vec<Answer>, Failure> {
        let mut handshake = Handshake::new(&Config::default(), &Request::default());
        let mut answers = Vec::new();
        for byte in replies.bytes() {
            handshake.push(&[byte]);
            answers.extend(handshake.next()?);
        }
        Ok(answers)
    }

    #[test]
    fn each_step_waits_for_the_replies_to_the_one_before() {
        let config = Config {
            masteruser: Some(b"user".to_vec()),
            masterauth: Some(b"secret".to_vec()),
            replica_announce_ip: Some("name".into()),
            replica_announce_port: 7,
            ..Config::default()
        };
        let position = Some(Position {
            id: ID.into(),
            offset: 9,
        });
        let mut handshake = Handshake::new(
            &config,
            &Request {
                position,
                hands_over: true,
            },
        );
        let introduction = "AUTH user secret REPLCONF listening-port 7 REPLCONF ip-address name \
                            REPLCONF capa eof capa psync2";
        for (reply, expected) in [
            ("", "PING"),
            ("-NOAUTH first\r\n", introduction),
            ("+OK\r\n+OK\r\n-ERR unknown option\r\n", ""),
            ("+OK\r\n", &format!("PSYNC {ID} 10 FAILOVER")),
        ] {
            handshake.push(reply.as_bytes());
            assert_eq!(handshake.next(), Ok(None));
            assert_eq!(sent(&mut handshake), expected);
        }
        handshake.push(b"+CONTINUE\r\n*1\r\n");
        assert_eq!(handshake.next(), Ok(Some(Answer::Continue(None))));
        assert!(handshake.is_over());
        assert_eq!(handshake.into_rest(), b"*1\r\n");
    }

    #[test]
    fn a_full_sync_is_announced_and_then_framed() {
        let full = Answer::Full(Position {
            id: ID.into(),
            offset: 5,
        });
        for (header, framing) in [
            ("$12".to_owned(), Framing::Length(12)),
            (format!("$EOF:{ID}"), Framing::Mark(ID.into())),
        ] {
            let replies =
                format!("+PONG\r\n+OK\r\n+OK\r\n\n+FULLRESYNC {ID} 5\r\n\n\n{header}\r\n");
            assert_eq!(
                answers(&replies),
                Ok(vec![full.clone(), Answer::Snapshot(framing)])
            );
        }
    }

    #[test]
    fn anything_else_is_a_failure() {
        let after_options = [
            "-LOADING wait".to_owned(),
            "+FULLRESYNC short 0".to_owned(),
            format!("+FULLRESYNC {ID} -1"),
            format!("+FULLRESYNC {ID} 0\r\n$-1"),
            format!("+FULLRESYNC {ID} 0\r\n$EOF:short"),
        ];
        let after_options = after_options.map(|it| format!("+PONG\r\n+OK\r\n+OK\r\n{it}\r\n"));
        let at_once = ["-BUSY now\r\n".to_owned(), "x".repeat(MAX_LINE_BYTES + 1)];
        for replies in after_options.iter().chain(&at_once) {
            assert!(answers(replies).is_err(), "{replies}");
        }
    }
}
