//! What the load generator sends, and what it must get back. See `template` for the notation.

use std::ops::Range;

#[derive(Clone, PartialEq)]
pub enum Numbers {
    Random(Range<u64>),
    /// Each number below this once, in order. The work ends when they run out.
    Below(u64),
}

/// Connections that only listen, and get one message for each operation.
#[derive(Clone, PartialEq)]
pub struct Audience {
    pub connections: usize,
    pub request: &'static str,
    pub confirmation: &'static str,
    pub message: &'static str,
}

#[derive(Clone, PartialEq)]
pub struct Workload {
    /// One operation, which may be several commands.
    pub request: String,
    pub reply: String,
    pub numbers: Numbers,
    pub connections: usize,
    /// How many operations a connection sends before it waits for their replies.
    pub depth: usize,
    pub audience: Option<Audience>,
}

/// 50 connections at depth 16, until told otherwise.
pub fn send(request: impl Into<String>, reply: impl Into<String>) -> Workload {
    Workload {
        request: request.into(),
        reply: reply.into(),
        numbers: Numbers::Random(0..1),
        connections: 50,
        depth: 16,
        audience: None,
    }
}

/// Sends `request` until it has used every number below `count`. With one connection the data
/// has the same order on every server, and client buffers add little to its memory.
pub fn fill(count: u64, request: impl Into<String>, reply: impl Into<String>) -> Workload {
    send(request, reply).below(count).connections(1).depth(250)
}

pub fn once(request: impl Into<String>, reply: impl Into<String>) -> Workload {
    fill(1, request, reply)
}

/// `part` repeated, with `#` counting from 0: `repeat("k<#>", 2)` is `k<0> k<1>`.
pub fn repeat(part: &str, count: usize) -> String {
    let parts = (0..count).map(|index| part.replace('#', &index.to_string()));
    parts.collect::<Vec<_>>().join(" ")
}

impl Workload {
    pub fn among(mut self, numbers: Range<u64>) -> Self {
        self.numbers = Numbers::Random(numbers);
        self
    }

    pub fn below(mut self, count: u64) -> Self {
        self.numbers = Numbers::Below(count);
        self
    }

    pub fn connections(mut self, connections: usize) -> Self {
        self.connections = connections;
        self
    }

    pub fn depth(mut self, depth: usize) -> Self {
        self.depth = depth;
        self
    }

    pub fn heard_by(mut self, audience: Audience) -> Self {
        self.audience = Some(audience);
        self
    }
}
