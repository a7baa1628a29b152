//! The bytes of the bus. Numbers are big-endian, and texts are padded with zeros.
//!
//! ```text
//! header, 2256 bytes: "RCmb" length:4 version:2 port:2 kind:2 rumors:2 current_epoch:8 epoch:8
//!     offset:8 sender:40 slots:2048 master:40 ip:46 extensions:2 unused:30 other_port:2 bus_port:2
//!     flags:2 is_down:1 marks:1 unused:2
//! rumor, 104 bytes: name:40 pinged:4 answered:4 ip:46 port:2 bus_port:2 flags:2 other_port:2 unused:2
//! extension, a multiple of 8 bytes: length:4 kind:2 unused:2 data
//! ```
//!
//! `port` is the TLS port if the bus uses TLS, and `other_port` is then the plain one.

use super::message::{Beat, Body, Extensions, Marks, Message, Publication, Rumor};
use super::node::NAME_BYTES;
use super::{Address, Name, NodeFlags, SlotSet};
use bytes::BufMut;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
const IP_BYTES: usize = 46;
const EXTENSION_HEAD_BYTES: usize = 8;
/// Room for as many rumors as the header can count.
const MAX_PACKET_BYTES: usize = 8 << 20;
/// Room for a channel and a payload of 512 MB each.
pub const MAX_PUBLICATION_BYTES: usize = 1 << 30;

const HOSTNAME: u16 = 0;
const NICKNAME: u16 = 1;
const FORGOTTEN: u16 = 2;
const SHARD: u16 = 3;

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

impl Message {
    pub fn encode(&self, is_tls: bool) -> Vec<u8> {
        let (rumors, extensions) = match &self.body {
            Body::Heartbeat(_, rumors, extensions) => (&rumors[..], extensions.items()),
            _ => (&[][..], Vec::new()),
        };
        let mut out = Vec::with_capacity(2 * HEADER_BYTES);
        out.put_slice(SIGNATURE);
        out.put_u32(0);
        out.put_u16(VERSION);
        out.put_u16(self.address.port(is_tls));
        out.put_u16(self.body.kind());
        out.put_u16(rumors.len() as u16);
        out.put_u64(self.current_epoch);
        out.put_u64(self.epoch);
        out.put_u64(self.offset);
        out.put_slice(self.sender.as_ref());
        out.put_slice(&self.slots.to_bitmap());
        let master = self.master.as_ref().map(Name::as_ref);
        put_padded(&mut out, master.unwrap_or_default(), NAME_BYTES);
        put_padded(&mut out, self.address.ip.as_bytes(), IP_BYTES);
        out.put_u16(extensions.len() as u16);
        out.put_bytes(0, 30);
        out.put_u16(self.address.port(!is_tls));
        out.put_u16(self.address.bus_port);
        out.put_u16(self.flags.bits());
        out.put_slice(&[u8::from(!self.is_up), self.marks.bits(), 0, 0]);
        for rumor in rumors {
            rumor.encode(is_tls, &mut out);
        }
        for (kind, data) in extensions {
            let padded = data.len().next_multiple_of(8);
            out.put_u32((EXTENSION_HEAD_BYTES + padded) as u32);
            out.put_u16(kind);
            out.put_u16(0);
            put_padded(&mut out, &data, padded);
        }
        self.body.encode_fields(&mut out);
        let length = out.len() as u32;
        out[4..8].copy_from_slice(&length.to_be_bytes());
        out
    }

    /// The message at the start of `input` and its length, or `None` until it is whole.
    pub fn decode(input: &[u8], is_tls: bool) -> Result<Option<(Self, usize)>, Malformed> {
        const LEAD_BYTES: usize = 14;
        let Some(lead) = input.get(..LEAD_BYTES) else {
            return Ok(None);
        };
        let mut lead = Reader(lead);
        let (signature, length, version) = (lead.array()?, lead.u32()? as usize, lead.u16()?);
        let (port, kind) = (lead.u16()?, lead.u16()?);
        let limit = match kind {
            4 | 9 | 10 => MAX_PUBLICATION_BYTES + MAX_PACKET_BYTES,
            _ => MAX_PACKET_BYTES,
        };
        if signature != SIGNATURE || version != VERSION || !(HEADER_BYTES..=limit).contains(&length)
        {
            return Err(Malformed);
        }
        let rest = input.get(LEAD_BYTES..length).map(Reader);
        let message = rest.map(|rest| rest.message(port, kind, is_tls));
        Ok(message.transpose()?.map(|message| (message, length)))
    }
}

fn put_padded(out: &mut Vec<u8>, text: &[u8], width: usize) {
    let end = out.len() + width;
    out.put_slice(text);
    out.resize(end, 0);
}

impl Body {
    fn encode_fields(&self, out: &mut Vec<u8>) {
        match self {
            Self::Fail(name) => out.put_slice(name.as_ref()),
            Self::Publish(publication) => {
                out.put_u32(publication.channel.len() as u32);
                out.put_u32(publication.payload.len() as u32);
                out.put_slice(&publication.channel);
                out.put_slice(&publication.payload);
            }
            Self::Update {
                owner,
                epoch,
                slots,
            } => {
                out.put_u64(*epoch);
                out.put_slice(owner.as_ref());
                out.put_slice(&slots.to_bitmap());
            }
            _ => {}
        }
    }
}

impl Rumor {
    fn encode(&self, is_tls: bool, out: &mut Vec<u8>) {
        out.put_slice(self.name.as_ref());
        out.put_u32(self.pinged_at_seconds);
        out.put_u32(self.answered_at_seconds);
        put_padded(out, self.address.ip.as_bytes(), IP_BYTES);
        out.put_u16(self.address.port(is_tls));
        out.put_u16(self.address.bus_port);
        out.put_u16(self.flags.bits());
        out.put_u16(self.address.port(!is_tls));
        out.put_u16(0);
    }
}

impl Extensions {
    fn items(&self) -> Vec<(u16, Vec<u8>)> {
        let texts = [(HOSTNAME, &self.hostname), (NICKNAME, &self.nickname)].into_iter();
        let texts = texts.filter(|(_, text)| !text.is_empty());
        let texts = texts.map(|(kind, text)| (kind, [text.as_bytes(), b"\0"].concat()));
        let forgotten = (self.forgotten.iter())
            .map(|(name, seconds)| (FORGOTTEN, [name.as_ref(), &seconds.to_be_bytes()].concat()));
        let shard = self.shard.map(|shard| (SHARD, shard.as_ref().to_vec()));
        texts.chain(forgotten).chain(shard).collect()
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| Malformed)
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().copied().map(u64::from_be_bytes)
    }

    /// One with no room to grow would end all elections.
    fn epoch(&mut self) -> Result<u64, Malformed> {
        let epoch = self.u64()?;
        i64::try_from(epoch).map(|_| epoch).map_err(|_| Malformed)
    }

    fn name(&mut self) -> Result<Name, Malformed> {
        Name::parse(self.take(NAME_BYTES)?).ok_or(Malformed)
    }

    fn slots(&mut self) -> Result<SlotSet, Malformed> {
        self.array().map(SlotSet::from_bitmap)
    }

    /// It goes into nodes.conf, so it must not hold what separates the fields there.
    fn text(&mut self, width: usize) -> Result<&'a str, Malformed> {
        let text = crate::protocol::up_to_nul(self.take(width)?);
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=@".contains(byte);
        let text = str::from_utf8(text)
            .ok()
            .filter(|_| text.iter().all(is_plain));
        text.ok_or(Malformed)
    }

    fn message(mut self, port: u16, kind: u16, is_tls: bool) -> Result<Message, Malformed> {
        let rumors = self.u16()?;
        let (current_epoch, epoch, offset) = (self.epoch()?, self.epoch()?, self.u64()?);
        let (sender, slots) = (self.name()?, self.slots()?);
        let master = match self.take(NAME_BYTES)? {
            [0, ..] => None,
            name => Some(Name::parse(name).ok_or(Malformed)?),
        };
        let (ip, extensions) = (self.text(IP_BYTES)?, self.u16()?);
        self.take(30)?;
        let address = Address::new(ip, [port, self.u16()?], self.u16()?, is_tls);
        let flags = NodeFlags::from_bits_truncate(self.u16()?);
        let &[is_down, marks, _, _] = self.array()?;
        let marks = Marks::from_bits_truncate(marks);
        let body = match [Beat::Ping, Beat::Pong, Beat::Meet].get(usize::from(kind)) {
            Some(&beat) => {
                let rumors = (0..rumors).map(|_| self.rumor(is_tls));
                let rumors = rumors.collect::<Result<_, _>>()?;
                let count = extensions * u16::from(marks.contains(Marks::EXTENSIONS));
                Body::Heartbeat(beat, rumors, self.extensions(count)?)
            }
            None => self.other_body(kind)?,
        };
        let message = Message {
            sender,
            address,
            flags,
            master,
            current_epoch,
            epoch,
            slots,
            offset,
            is_up: is_down == 0,
            marks,
            body,
        };
        self.0.is_empty().then_some(message).ok_or(Malformed)
    }

    fn other_body(&mut self, kind: u16) -> Result<Body, Malformed> {
        Ok(match kind {
            3 => Body::Fail(self.name()?),
            4 | 10 => {
                let (channel, payload) = (self.u32()?, self.u32()?);
                Body::Publish(Publication {
                    is_sharded: kind == 10,
                    channel: self.take(channel as usize)?.to_vec(),
                    payload: self.take(payload as usize)?.to_vec(),
                })
            }
            5 => Body::VoteRequest,
            6 => Body::Vote,
            7 => Body::Update {
                epoch: self.epoch()?,
                owner: self.name()?,
                slots: self.slots()?,
            },
            8 => Body::HandoverRequest,
            _ => {
                self.0 = &[];
                Body::Unknown(kind)
            }
        })
    }

    fn rumor(&mut self, is_tls: bool) -> Result<Rumor, Malformed> {
        let (name, pinged_at_seconds, answered_at_seconds) =
            (self.name()?, self.u32()?, self.u32()?);
        let (ip, port, bus_port) = (self.text(IP_BYTES)?, self.u16()?, self.u16()?);
        let (flags, other_port, _) = (self.u16()?, self.u16()?, self.u16()?);
        Ok(Rumor {
            name,
            address: Address::new(ip, [port, other_port], bus_port, is_tls),
            flags: NodeFlags::from_bits_truncate(flags),
            pinged_at_seconds,
            answered_at_seconds,
        })
    }

    fn extensions(&mut self, count: u16) -> Result<Extensions, Malformed> {
        let mut extensions = Extensions::default();
        for _ in 0..count {
            let (length, kind, _) = (self.u32()? as usize, self.u16()?, self.u16()?);
            let length = length.checked_sub(EXTENSION_HEAD_BYTES);
            let length = length.filter(|it| it % 8 == 0).ok_or(Malformed)?;
            let mut data = Reader(self.take(length)?);
            match kind {
                // A node can do without a name that would not fit the file.
                HOSTNAME => extensions.hostname = data.text(length).unwrap_or_default().into(),
                NICKNAME => extensions.nickname = data.text(length).unwrap_or_default().into(),
                FORGOTTEN => extensions.forgotten.push((data.name()?, data.u64()?)),
                SHARD => extensions.shard = Some(data.name()?),
                _ => {}
            }
        }
        Ok(extensions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Message> {
        let name = Name::random(&mut fastrand::Rng::with_seed(1));
        let (address, slots) = (Address::new("::1", [1, 2], 3, true), SlotSet::from(5..900));
        let rumor = Rumor {
            name,
            address: address.clone(),
            flags: NodeFlags::SUSPECTED,
            pinged_at_seconds: 4,
            answered_at_seconds: 5,
        };
        let extensions = Extensions {
            hostname: "eight.ch".into(),
            nickname: "n".into(),
            forgotten: vec![(name, 60)],
            shard: Some(name),
        };
        let bodies = [
            Body::Heartbeat(Beat::Meet, vec![rumor; 2], extensions),
            Body::Fail(name),
            Body::Vote,
            Body::Publish(Publication {
                is_sharded: true,
                channel: b"c".into(),
                payload: b"\0\xff".into(),
            }),
            Body::Update {
                owner: name,
                epoch: 9,
                slots: slots.clone(),
            },
        ];
        let message = |body| Message {
            sender: name,
            address: address.clone(),
            flags: NodeFlags::REPLICA,
            master: Some(name),
            current_epoch: 8,
            epoch: 7,
            slots: slots.clone(),
            offset: 6,
            is_up: false,
            marks: Marks::EXTENSIONS,
            body,
        };
        bodies.map(message).into()
    }

    #[test]
    fn messages_read_back_once_whole_and_damage_never_panics() {
        let mut rng = fastrand::Rng::with_seed(2);
        for message in samples() {
            let bytes = message.encode(true);
            assert_eq!(Message::decode(&bytes[..bytes.len() - 1], true), Ok(None));
            let whole = Ok(Some((message, bytes.len())));
            assert_eq!(Message::decode(&bytes, true), whole);
            let refused = (0..bytes.len()).filter(|&at| {
                let mut damaged = bytes.clone();
                damaged[at] = rng.u8(..);
                Message::decode(&damaged, true).is_err()
            });
            assert!(refused.count() > NAME_BYTES);
        }
    }

    #[test]
    fn an_unknown_extension_is_skipped() {
        let mut message = samples().remove(0);
        let mut bytes = message.encode(true);
        bytes[HEADER_BYTES + 2 * 104 + 5] = 99;
        if let Body::Heartbeat(_, _, extensions) = &mut message.body {
            extensions.hostname.clear();
        }
        let expected = Ok(Some((message, bytes.len())));
        assert_eq!(Message::decode(&bytes, true), expected);
    }
}
