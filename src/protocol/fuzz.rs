//! Damaged RESP gives an error or waits for more: it never panics, and never depends on its splits.

use super::{Frame, Parsed, ProtocolError, RequestLimits, RequestParser};
use proptest::prelude::*;

const SOUND: &str = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$5\r\nhello\r\nGET \"a\\x41\" 'b'\r\n*0\r\n\
    *2\r\n*1\r\n:1\r\n%1\r\n+a\r\n=5\r\ntxt:x\r\n*1\r\n$0\r\n\r\n";

fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let noise = prop_oneof![
        "[*$%~>=:,#_+\r\n \"'\\\\0-9x-]{0,6}".prop_map(String::into_bytes),
        any::<i64>().prop_map(|number| number.to_string().into_bytes()),
        Just(b"*1\r\n".repeat(100)),
        any::<Vec<u8>>(),
    ];
    let edits = proptest::collection::vec((0..SOUND.len(), 0..3usize, noise), 1..4);
    edits.prop_map(|edits| {
        let mut bytes = SOUND.as_bytes().to_vec();
        for (at, len, noise) in edits {
            bytes.splice(at.min(bytes.len())..bytes.len().min(at + len), noise);
        }
        bytes
    })
}

/// The requests in `bytes`, which arrive `step` at a time, and the error that ended them.
fn requests(bytes: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let (mut parser, mut found, mut start) = (RequestParser::default(), Vec::new(), 0);
    for end in (0..bytes.len()).step_by(step).chain([bytes.len()]) {
        loop {
            let mut words = Vec::new();
            let (len, words) =
                match parser.parse(&bytes[start..end], RequestLimits::NONE, &mut words) {
                    Ok(Parsed::Whole { len }) => (len, words.into_iter().map(Vec::from).collect()),
                    Ok(Parsed::Quoted { len, words }) => (len, words),
                    Ok(Parsed::Incomplete) => break,
                    Err(error) => return (found, Some(error)),
                };
            start += len;
            found.push(words);
        }
    }
    (found, None)
}

proptest! {
    #![proptest_config(crate::seeded(2000))]
    #[test]
    fn damaged_requests_parse_alike_however_they_arrive(bytes in damaged(), step in 1..20usize) {
        prop_assert_eq!(requests(&bytes, step), requests(&bytes, usize::MAX));
    }

    #[test]
    fn a_damaged_reply_is_never_longer_than_its_bytes(bytes in damaged(), start in 0..SOUND.len()) {
        let bytes = bytes.get(start..).unwrap_or_default();
        if let Ok(Some((_, len))) = Frame::parse(bytes) {
            prop_assert!((3..=bytes.len()).contains(&len));
        }
    }
}
