//! DEBUG PROTOCOL. Client libraries' tests expect exactly these values.

use crate::engine::prelude::*;

pub fn sample(_: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let first_three = |out: &mut Reply| (0..3).for_each(|number| out.integer(number));
    match args.word().ok_or(Error::SYNTAX)?.upper() {
        b"STRING" => out.bulk("Hello World"),
        b"INTEGER" => out.integer(12345),
        b"DOUBLE" => out.double_text(b"3.141"),
        b"BIGNUM" => out.big_number(b"1234567999999999999999999999999999999"),
        b"NULL" => out.null(),
        b"TRUE" => out.boolean(true),
        b"FALSE" => out.boolean(false),
        b"VERBATIM" => out.text("This is a verbatim\nstring"),
        b"ARRAY" => {
            out.array(3);
            first_three(out);
        }
        b"SET" => {
            out.set(3);
            first_three(out);
        }
        b"MAP" => {
            out.map(3);
            for number in 0..3 {
                out.integer(number);
                out.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            out.bulk("Some real reply following the attribute");
        }
        b"PUSH" if out.is_resp3() => {
            out.bulk("Some real reply following the push reply");
            out.push(2);
            out.bulk("server-cpu-usage");
            out.integer(42);
        }
        b"PUSH" => return Err(Error::fixed("ERR RESP2 is not supported by this command")),
        _ => {
            return Err(Error::fixed(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
