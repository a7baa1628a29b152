//! Every known difference from a reference, each with an example of what we answer.

use super::known::Allowance::{Fields, LastDigits, Replies, Withheld, WithheldBeside};
use super::known::Difference;
use super::known::Reference::{self, Redis72, Redis82, Valkey91};
use super::request::Request;
use crate::support::Words;

const ALL: &[Reference] = &[Redis72, Redis82, Valkey91];

const NOT_AN_INTEGER: &str = "-ERR value is not an integer or out of range";
const SYNTAX: &str = "-ERR syntax error";
const WRONG_TYPE: &str = "-WRONGTYPE ...";
const GEO_SEARCHES: &str = "GEOSEARCH GEOSEARCHSTORE GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO";

/// Whether a word is too long for a packed value under the small thresholds.
fn has_long_word(command: &Words) -> bool {
    command.iter().any(|word| word.len() > 16)
}

/// Where we chose to differ. `docs/compatibility.md` gives the reasons.
#[rustfmt::skip]
pub const OURS: &[Difference] = &[
    Difference {
        from: &[Redis72],
        example: "SET k 1; OBJECT REFCOUNT k => 1",
        allowance: Replies("OBJECT", &["1"], &["2147483647"]),
    },
    Difference {
        from: ALL,
        example: r#"INCRBYFLOAT k 1; OBJECT ENCODING k => "int""#,
        allowance: Replies("OBJECT", &[r#""int""#, r#""embstr""#], &[r#""embstr""#, r#""raw""#]),
    },
    Difference {
        from: &[Redis82],
        example: r#"HSET k a 1; HEXPIRE k 100 FIELDS 1 b; OBJECT ENCODING k => "listpack""#,
        allowance: Replies("OBJECT", &[r#""listpack""#], &[r#""listpackex""#]),
    },
    Difference {
        from: &[Redis72, Valkey91],
        example: "RPUSH k a; LSET k 4294967296 b => -ERR index out of range",
        allowance: Withheld(|it| it.is("LSET") && it.word(2).parse::<i64>().is_ok_and(|index| i32::try_from(index).is_err())),
    },
    Difference {
        from: ALL,
        example: r#"ZADD k 1 a; SORT k ALPHA; OBJECT ENCODING k => "listpack""#,
        allowance: WithheldBeside("sort", |it| {
            // ZSCAN's digits show the encoding too, and so does the sign of a score of -0.
            it.has("ENCODING") || it.is("ZSCAN") || it.name().starts_with('Z') && it.has("-0")
        }),
    },
    Difference {
        from: ALL,
        example: r#"CONFIG SET list-max-listpack-size 4; RPUSH k a b c d e; LPOP k 3; OBJECT ENCODING k => "listpack""#,
        allowance: Replies("OBJECT", &[r#""listpack""#], &[r#""quicklist""#]),
    },
    Difference {
        from: ALL,
        example: "BITFIELD k OVERFLOW SAT SET i8 0 -9223372036854775807 GET i8 0 => [0, -128]",
        allowance: Withheld(|it| it.has("SAT") && (it.has("-9223372036854775807") || it.has("-9223372036854775808"))),
    },
    Difference {
        from: ALL,
        example: r#"ZINCRBY k 32.20061441744107 a => "32.20061441744107""#,
        allowance: LastDigits,
    },
    Difference {
        from: ALL,
        example: "PFADD k; APPEND k f; PFADD k 1 2 => -INVALIDOBJ Corrupted HLL object detected",
        allowance: WithheldBeside("hyperloglogs", |it| it.is("APPEND SETRANGE SETBIT BITFIELD BITOP")),
    },
];

/// Where a stock server has moved on from Redis 7.2, and we have not.
#[rustfmt::skip]
pub const THEIRS: &[Difference] = &[
    Difference {
        from: &[Valkey91],
        example: "SET k v; BITCOUNT k 0 => -ERR syntax error",
        allowance: Withheld(|it| it.is("BITCOUNT") && it.len() == 3),
    },
    Difference {
        from: &[Valkey91],
        example: "BITCOUNT absent x y => 0",
        allowance: Replies("BITCOUNT BITPOS", &["-1..=0", WRONG_TYPE], &[NOT_AN_INTEGER, SYNTAX]),
    },
    Difference {
        from: &[Valkey91],
        example: "GETEX absent EX 0 => nil",
        allowance: Replies("GETEX", &["nil", "null", WRONG_TYPE], &[NOT_AN_INTEGER, "-ERR invalid expire ..."]),
    },
    Difference {
        from: &[Valkey91],
        example: "GEOADD k 1 1 a; GEORADIUSBYMEMBER k b 1 m => -ERR could not decode requested zset member",
        allowance: Replies(GEO_SEARCHES, &["-ERR could not decode requested zset member"], &["-ERR member ... does not exist"]),
    },
    Difference {
        from: &[Valkey91],
        example: "GEOSEARCH k FROMLONLAT 1 1 ASC ASC => -ERR exactly one of BYRADIUS and BYBOX can be specified for GEOSEARCH",
        allowance: Replies(GEO_SEARCHES, &["-ERR exactly one of BYRADIUS and BYBOX ..."], &["-ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON ..."]),
    },
    Difference {
        from: &[Valkey91],
        example: "LREM k -9223372036854775808 a => 0",
        allowance: Withheld(|it| it.is("LREM") && it.word(2) == i64::MIN.to_string()),
    },
    Difference {
        from: &[Valkey91],
        example: r#"SET k a-value-that-is-too-long-for-a-string-header-to-hold; OBJECT ENCODING k => "raw""#,
        allowance: Replies("OBJECT", &[r#""raw""#], &[r#""embstr""#]),
    },
    Difference {
        from: &[Valkey91],
        example: r#"SCAN 0 TYPE junk => ["0", []]"#,
        allowance: Replies("SCAN", &["[]", SYNTAX, NOT_AN_INTEGER], &["-ERR unknown type name ..."]),
    },
    Difference {
        from: &[Valkey91],
        example: r#"SSCAN k "" => ["0", []]"#,
        allowance: Withheld(|it| it.name().ends_with("SCAN") && it.word(if it.is("SCAN") { 1 } else { 2 }).is_empty()),
    },
    Difference {
        from: &[Valkey91],
        example: r#"RPUSH k " 1" 0x10 ""; SORT k => ["", " 1", "0x10"]"#,
        allowance: WithheldBeside("sort", |it| it.iter().any(|word| matches!(&word[..], b"" | b"0x10" | b" 1" | [0, ..]))),
    },
    Difference {
        from: &[Valkey91],
        example: r#"ZINCRBY k 0x10 a => "16""#,
        allowance: Withheld(|it| it.name().starts_with('Z') && (it.has("0x10") || it.has("(0x10"))),
    },
    Difference {
        from: &[Valkey91],
        example: r#"ZCOUNT k " 1" 2 => 0"#,
        allowance: Withheld(|it| it.name().starts_with('Z') && (it.has(" 1") || it.has("( 1"))),
    },
    Difference {
        from: &[Valkey91],
        example: "ZADD k 0 a 0 a-member-of-more-than-sixty-four-bytes-which-takes-the-large-encoding; ZRANGEBYLEX k - + LIMIT -1 1 => []",
        allowance: Withheld(|it| it.name().contains("RANGE") && it.find("LIMIT").is_some_and(|at| it.word(at + 1).starts_with('-'))),
    },
    Difference {
        from: &[Valkey91],
        example: r#"ZADD k 0 a; ZADD k XX 0 a-member-of-more-than-sixty-four-bytes-which-takes-the-large-encoding; OBJECT ENCODING k => "listpack""#,
        allowance: Withheld(|it| it.is("ZADD GEOADD") && it.has("XX") && has_long_word(it)),
    },
    Difference {
        from: &[Valkey91],
        example: r#"ZADD k 1 b -0 a 0 a-member-of-more-than-sixty-four-bytes-which-takes-the-large-encoding; ZSCORE k a => "0""#,
        allowance: Withheld(|it| it.is("ZADD") && it.has("-0") && has_long_word(it)),
    },
    Difference {
        from: &[Valkey91],
        example: "XREAD STREAMS k + => -ERR Invalid stream ID specified as stream command argument",
        allowance: Withheld(|it| it.is("XREAD XREADGROUP") && it.has("+")),
    },
    Difference {
        from: &[Valkey91],
        example: r#"XADD k 2 a b; XGROUP CREATE k g 1 ENTRIESREAD 4; XREADGROUP GROUP g c STREAMS k >; XINFO GROUPS k => [[..., "lag", -4]]"#,
        allowance: Fields(&["entries-read", "lag"]),
    },
];
