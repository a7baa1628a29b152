//! The wire format: requests in, replies out, and the text forms of numbers and patterns.

mod error;
mod frame;
#[cfg(test)]
mod fuzz;
mod glob;
mod grisu;
mod long_double;
mod number;
mod reply;
mod request;
mod words;

pub use error::{Error, up_to_nul};
pub use frame::Frame;
pub use glob::{glob_matches, glob_matches_ignoring_case};
pub use long_double::LongDouble;
pub use number::{DoubleText, is_c_space, parse_double, parse_double_loosely, parse_integer};
pub use reply::{Mark, Protocol, Reply, encode_command};
pub use request::{Parsed, ProtocolError, RequestLimits, RequestParser};
pub use words::{quote, split_words};
