//! Large requests are received straight into a buffer of their own size, which a key can then keep
//! as its value. So a large SET copies its bytes once, in the kernel.

use super::{Client, ClientRef, Core};
use bytes::BytesMut;

const LARGE_REQUEST_BYTES: usize = 64 * 1024;
/// Room for the options that may follow a large value.
const TRAILER_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct LargeInput {
    /// The size of the client's last large run, fading with each small run since.
    credit: usize,
    /// The input's capacity, if it was made to fit the request that is arriving.
    fitted: Option<usize>,
}

impl Client {
    /// Whether the transport should receive piece by piece, so that it can ask for room, and so
    /// that back-pressure takes hold at once.
    #[inline]
    pub fn sends_large_requests(&self) -> bool {
        self.large.credit >= LARGE_REQUEST_BYTES
    }

    /// Room for the rest of a large request, to fill and pass to `Core::receive_in_room`.
    pub fn lend_room(&mut self) -> Option<BytesMut> {
        let (len, needed) = (self.input.len(), self.parser.needed());
        if needed < LARGE_REQUEST_BYTES || needed <= len || self.ending.is_some() {
            return None;
        }
        // An announced length earns no room by itself: the client gets back about as much as its
        // last large run filled, and beyond that the input doubles as bytes arrive.
        let (whole, allowed) = (needed + TRAILER_BYTES, self.large.credit / 8 * 9);
        if self.large.fitted.is_none() && whole <= allowed && len <= needed / 2 {
            let mut fitted = BytesMut::with_capacity(whole);
            fitted.extend_from_slice(&self.input);
            self.large.fitted = Some(fitted.capacity());
            self.input = fitted;
        } else if self.input.capacity() == len {
            self.input.reserve(len);
        }
        Some(self.input.split_off(len))
    }

    /// Follows a parse that took `consumed` bytes from an input of this
    /// capacity. Returns whether they filled a buffer of their own, which the client has now left.
    #[inline]
    pub(super) fn note_parsed(&mut self, consumed: usize, capacity: usize) -> bool {
        if consumed == 0 || (consumed < LARGE_REQUEST_BYTES && self.large.credit == 0) {
            return false;
        }
        let earned = if consumed < LARGE_REQUEST_BYTES {
            0
        } else {
            consumed
        };
        self.large.credit = earned.max(self.large.credit / 8 * 7);
        let filled = self.large.fitted.take() == Some(capacity);
        if filled {
            self.input = BytesMut::from(&self.input[..]);
        }
        filled
    }
}

impl Core {
    pub fn receive_in_room(&mut self, from: ClientRef, room: BytesMut) {
        if let Some(client) = self.clients.get_mut(from) {
            client.input.unsplit(room);
            self.receive(from, &[]);
        }
    }
}
