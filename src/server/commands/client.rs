//! CLIENT.

use crate::engine::prelude::*;

#[rustfmt::skip]
pub fn rows() -> Vec<ServerRow> {
    let client = |name, arity, handler| row(name, arity, handler).flags(NOSCRIPT | LOADING | STALE | SENTINEL);
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        client("client|id", 2, id).doc("5.0.0", "Gives the connection's id."),
        client("client|getname", 2, getname).doc("2.6.9", "Gives the connection's name."),
        client("client|setname", 3, setname).tips(everywhere).usage("<name>").doc("2.6.9", "Names the connection."),
        client("client|setinfo", 4, setinfo).tips(everywhere).usage("(LIB-NAME|LIB-VER) <value>").doc("7.2.0", "Says which library the connection comes from."),
    ]
}

fn id(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.integer(call.session.card.id as i64);
    Ok(())
}

/// Labels appear in CLIENT LIST, whose fields are split at spaces and line breaks.
fn is_label(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub fn check_name(name: &[u8]) -> Result<&[u8], Error> {
    let error =
        Error::fixed("ERR Client names cannot contain spaces, newlines or special characters.");
    is_label(name).then_some(name).ok_or(error)
}

pub fn set_name(call: &mut Call, name: &[u8]) {
    call.session.card.labels.lock().name = name.to_vec();
}

fn getname(call: &mut Call, _: &mut Args, out: &mut Reply) -> Outcome {
    out.bulk_or_null(Some(&call.session.card.labels.lock().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    set_name(call, check_name(args.bytes()?)?);
    out.ok();
    Ok(())
}

fn setinfo(call: &mut Call, args: &mut Args, out: &mut Reply) -> Outcome {
    let (attribute, value) = (args.word().ok_or(Error::SYNTAX)?, args.bytes()?);
    let mut labels = call.session.card.labels.lock();
    let label = match attribute.upper() {
        b"LIB-NAME" => &mut labels.library_name,
        b"LIB-VER" => &mut labels.library_version,
        _ => {
            return Err(Error::quoting(
                "ERR Unrecognized option '",
                attribute.text,
                "'",
            ));
        }
    };
    if !is_label(value) {
        return Err(Error::quoting(
            "ERR ",
            attribute.text,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    *label = value.to_vec();
    out.ok();
    Ok(())
}
