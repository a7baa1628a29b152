//! Where the stock servers have moved on from Redis 7.2, which we follow.
//!
//! Each entry carries an example with 7.2's reply. A test checks that we give that reply and that
//! the stock server does not, so an entry neither hides our behaviour nor outlives its reason.

use super::request::Request;
use crate::support::*;
use Allowance::{Fields, Replies, Withheld, WithheldBeside};
use Reference::{Redis82, Valkey91};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reference {
    Redis72,
    Redis82,
    Valkey91,
}

struct Difference {
    of: &'static [Reference],
    /// Set-up lines, then one whose reply differs.
    example: &'static str,
    allowance: Allowance,
}

enum Allowance {
    /// Such commands are not sent.
    Withheld(fn(&Words) -> bool),
    /// Such commands are not sent in a run that has this family.
    WithheldBeside(&'static str, fn(&Words) -> bool),
    /// These fields of a map are not compared.
    Fields(&'static [&'static str]),
    /// These commands may get any of these replies from us, with any of those from the reference.
    Replies(
        &'static str,
        &'static [&'static str],
        &'static [&'static str],
    ),
}

const NOT_AN_INTEGER: &str = "-ERR value is not an integer or out of range";
const SYNTAX: &str = "-ERR syntax error";
const WRONG_TYPE: &str = "-WRONGTYPE ...";
const GEO_SEARCHES: &str = "GEOSEARCH GEOSEARCHSTORE GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO";

const DIFFERENCES: &[Difference] = &[
    Difference {
        of: &[Valkey91],
        example: "SET k v \n BITCOUNT k 0 => -ERR syntax error",
        allowance: Withheld(|it| it.is("BITCOUNT") && it.len() == 3),
    },
    // Newer servers read the arguments before they look at the key.
    Difference {
        of: &[Valkey91],
        example: "BITCOUNT absent x y => 0",
        allowance: Replies(
            "BITCOUNT BITPOS",
            &["-1..=0", WRONG_TYPE],
            &[NOT_AN_INTEGER, SYNTAX],
        ),
    },
    Difference {
        of: &[Valkey91],
        example: "GETEX absent EX 0 => nil",
        allowance: Replies(
            "GETEX",
            &["nil", "null", WRONG_TYPE],
            &[NOT_AN_INTEGER, "-ERR invalid expire ..."],
        ),
    },
    Difference {
        of: &[Valkey91],
        example: "GEOADD k 1 1 a \n GEORADIUSBYMEMBER k b 1 m => -ERR could not decode requested zset member",
        allowance: Replies(
            GEO_SEARCHES,
            &["-ERR could not decode requested zset member"],
            &["-ERR member ... does not exist"],
        ),
    },
    Difference {
        of: &[Valkey91],
        example: "GEOSEARCH k FROMLONLAT 1 1 ASC ASC => -ERR exactly one of BYRADIUS and BYBOX can be specified for GEOSEARCH",
        allowance: Replies(
            GEO_SEARCHES,
            &["-ERR exactly one of BYRADIUS and BYBOX ..."],
            &["-ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON ..."],
        ),
    },
    Difference {
        of: &[Valkey91],
        example: "LREM k -9223372036854775808 a => 0",
        allowance: Withheld(|it| it.is("LREM") && it.word(2) == i64::MIN.to_string()),
    },
    Difference {
        of: &[Valkey91],
        example: "SET k a-value-that-is-too-long-for-a-string-header-to-hold \n OBJECT ENCODING k => \"raw\"",
        allowance: Replies("OBJECT", &["\"raw\""], &["\"embstr\""]),
    },
    Difference {
        of: &[Valkey91],
        example: "SET k 1 \n OBJECT REFCOUNT k => 2147483647",
        allowance: Replies("OBJECT", &["2147483647"], &["1"]),
    },
    Difference {
        of: &[Valkey91],
        example: "SCAN 0 TYPE junk => [\"0\", []]",
        allowance: Replies(
            "SCAN",
            &["[]", SYNTAX, NOT_AN_INTEGER],
            &["-ERR unknown type name ..."],
        ),
    },
    Difference {
        of: &[Valkey91],
        example: "SSCAN k '' => [\"0\", []]",
        allowance: Withheld(|it| {
            it.name().ends_with("SCAN") && it.word(if it.is("SCAN") { 1 } else { 2 }).is_empty()
        }),
    },
    Difference {
        of: &[Valkey91],
        example: "RPUSH k '' \n SORT k => [\"\"]",
        allowance: WithheldBeside("sort", |it| {
            let is_odd = |word: &[u8]| matches!(word, b"" | b"0x10" | b" 1" | [0, ..]);
            it.iter().any(|word| is_odd(word))
        }),
    },
    Difference {
        of: &[Valkey91],
        example: "ZINCRBY k 0x10 a => \"16\"",
        allowance: Withheld(|it| it.name().starts_with('Z') && (it.has("0x10") || it.has("(0x10"))),
    },
    Difference {
        of: &[Valkey91],
        example: "ZCOUNT k ' 1' 2 => 0",
        allowance: Withheld(|it| it.name().starts_with('Z') && (it.has(" 1") || it.has("( 1"))),
    },
    Difference {
        of: &[Valkey91],
        example: "XREAD STREAMS k + => -ERR Invalid stream ID specified as stream command argument",
        allowance: Withheld(|it| it.is("XREAD XREADGROUP") && it.has("+")),
    },
    Difference {
        of: &[Valkey91],
        example: "ZADD k 0 a 0 long-enough-to-need-more-than-sixty-four-bytes-and-so-a-skip-list \n ZRANGEBYLEX k - + LIMIT -1 1 => []",
        allowance: Withheld(|it| {
            let offset = it.find("LIMIT").map(|at| it.word(at + 1));
            it.name().contains("RANGE") && offset.is_some_and(|it| it.starts_with('-'))
        }),
    },
    Difference {
        of: &[Valkey91],
        example: "XADD k 2 a b \n XGROUP CREATE k g 1 ENTRIESREAD 4 \n XREADGROUP GROUP g c STREAMS k > \n XINFO GROUPS k => [[..., \"lag\", -4]]",
        allowance: Fields(&["entries-read", "lag"]),
    },
];

impl Reference {
    fn allowances(self) -> impl Iterator<Item = &'static Allowance> {
        let own = DIFFERENCES.iter().filter(move |it| it.of.contains(&self));
        own.map(|difference| &difference.allowance)
    }

    pub fn can_judge(self, families: &[&str], command: &Words) -> bool {
        !self.allowances().any(|allowance| match allowance {
            Withheld(applies) => applies(command),
            WithheldBeside(family, applies) => families.contains(family) && applies(command),
            _ => false,
        })
    }

    pub fn is_known_to_differ(self, command: &Words, ours: &Value, theirs: &Value) -> bool {
        let is_one_of = |reply: &Value, forms: &[&str]| forms.iter().any(|it| reply.matches(it));
        self.allowances().any(|allowance| {
            matches!(allowance, Replies(commands, our_forms, their_forms)
                if command.is(commands) && is_one_of(ours, our_forms) && is_one_of(theirs, their_forms))
        })
    }

    pub fn differs_in_field(self, name: &str) -> bool {
        (self.allowances()).any(|it| matches!(it, Fields(names) if names.contains(&name)))
    }
}

#[test]
fn we_answer_as_7_2_where_stock_servers_do_not() {
    at_1_and_4_threads(|server| {
        for difference in DIFFERENCES {
            server.client().check("FLUSHALL");
            server.client().check(difference.example);
        }
    });
}

#[test]
#[ignore = "needs a stock server"]
fn each_known_difference_is_real() {
    for (reference, stock) in [(Valkey91, Stock::Valkey91), (Redis82, Stock::Redis82)] {
        let server = Server::stock(stock).start();
        for Difference { example, .. } in DIFFERENCES.iter().filter(|it| it.of.contains(&reference))
        {
            let (set_up, last) = example.rsplit_once('\n').unwrap_or(("", example));
            let (command, reply_of_7_2) = last.split_once(" => ").expect("a reply");
            let mut client = server.client();
            client.check(&format!("FLUSHALL\n{set_up}"));
            assert!(
                !client.call(command).matches(reply_of_7_2),
                "{stock:?} agrees: {last}"
            );
        }
    }
}
