//! The output that a link has taken from its client, and is sending.

use super::ring::Ring;
use crate::protocol::Reply;
use bytes::{Buf, Bytes};
use std::collections::VecDeque;
use std::os::fd::RawFd;

/// The most pieces in one send.
const MAX_VECTORS: usize = 64;

/// Output with attached values, which go to the kernel from where they are stored.
pub struct Pieces {
    pieces: VecDeque<Bytes>,
    unsent: usize,
    vectors: Vec<libc::iovec>,
    header: libc::msghdr,
}

#[derive(Default)]
pub enum Outgoing {
    #[default]
    Nothing,
    Buffer {
        bytes: Vec<u8>,
        sent: usize,
    },
    Pieces(Box<Pieces>),
}

impl Outgoing {
    #[inline]
    pub fn take(output: &mut Reply) -> Self {
        if !output.has_attachments() {
            return Self::Buffer {
                bytes: std::mem::take(output.buffer()),
                sent: 0,
            };
        }
        Self::Pieces(Box::new(Pieces {
            unsent: output.len(),
            pieces: output.take_pieces(),
            vectors: Vec::new(),
            // SAFETY: zeroes are an empty header.
            header: unsafe { std::mem::zeroed() },
        }))
    }

    /// True unless a send is under way.
    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Nothing)
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::Buffer { bytes, sent } => bytes.len() - sent,
            Self::Pieces(all) => all.unsent,
        }
    }

    /// The start of what is unsent.
    pub fn front(&self) -> &[u8] {
        match self {
            Self::Nothing => &[],
            Self::Buffer { bytes, sent } => &bytes[*sent..],
            Self::Pieces(all) => all
                .pieces
                .iter()
                .find(|it| !it.is_empty())
                .map_or(&[], |it| it),
        }
    }

    /// # Safety
    /// `self` must be kept, and left alone, until the completion.
    #[inline]
    pub unsafe fn send(&mut self, ring: &mut Ring, socket: RawFd, link: usize) {
        match self {
            Self::Nothing => {}
            // SAFETY: the caller's promise.
            Self::Buffer { bytes, sent } => unsafe { ring.send(socket, link, &bytes[*sent..]) },
            Self::Pieces(all) => {
                let vector = |piece: &Bytes| libc::iovec {
                    iov_base: piece.as_ptr().cast_mut().cast(),
                    iov_len: piece.len(),
                };
                all.vectors = all.pieces.iter().take(MAX_VECTORS).map(vector).collect();
                all.header.msg_iov = all.vectors.as_mut_ptr();
                all.header.msg_iovlen = all.vectors.len() as _;
                // SAFETY: the caller's promise, which covers all that the boxed header points to.
                unsafe { ring.send_message(socket, link, &all.header) }
            }
        }
    }

    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        match self {
            Self::Nothing => {}
            Self::Buffer { sent, .. } => *sent += count,
            Self::Pieces(all) => {
                all.unsent -= count;
                while let Some(piece) = all.pieces.front_mut() {
                    let Some(beyond) = count.checked_sub(piece.len()) else {
                        return piece.advance(count);
                    };
                    count = beyond;
                    all.pieces.pop_front();
                }
            }
        }
    }

    /// Ends the send, and returns an empty buffer to use again.
    #[inline]
    pub fn finish(&mut self) -> Vec<u8> {
        match std::mem::take(self) {
            Self::Buffer { mut bytes, .. } => {
                bytes.clear();
                bytes
            }
            _ => Vec::new(),
        }
    }
}
