//! Places, kept in a sorted set whose scores are geohashes.

mod search;

use super::prelude::*;
use super::sorted_set::add::{Additions, Options, add};
use crate::types::geohash::Point;
use crate::types::sorted_set::SortedSet;
use search::Center::{Coordinates, Member};

#[rustfmt::skip]
pub fn rows() -> Vec<Row<Handler>> {
    let reader = |name, arity, handler| row(name, arity, handler).flags(READONLY).keys(key(1, RO | ACCESS));
    let storer = |name, arity: i32, handler| {
        let target = |keyword| key(0, OW | UPDATE).after_keyword(keyword, arity.abs() as isize);
        row(name, arity, handler).flags(WRITE | DENYOOM).keys(key(1, RO | ACCESS)).keys(target("STORE")).keys(target("STOREDIST")).find_keys_by(search::keys_of_georadius)
    };
    vec![
        row("geoadd", -5, geoadd).flags(WRITE | DENYOOM).keys(key(1, RW | UPDATE)).doc("3.2.0", "Adds places by longitude and latitude, or moves them."),
        reader("geopos", -2, geopos).doc("3.2.0", "Gives the longitude and latitude of places."),
        reader("geohash", -2, geohash).doc("3.2.0", "Gives the standard geohash text of places."),
        reader("geodist", -4, geodist).doc("3.2.0", "Measures the distance between two places."),
        reader("geosearch", -7, search::geosearch).doc("6.2.0", "Lists the places in a circle or a box."),
        row("geosearchstore", -8, search::geosearchstore).flags(WRITE | DENYOOM).keys(key(1, OW | UPDATE)).keys(key(2, RO | ACCESS)).doc("6.2.0", "Stores the places in a circle or a box."),
        storer("georadius", -6, |db, args, out| search::georadius(db, args, Coordinates, out)).doc("3.2.0", "Lists or stores the places near a point."),
        storer("georadiusbymember", -5, |db, args, out| search::georadius(db, args, Member, out)).doc("3.2.0", "Lists or stores the places near another."),
        reader("georadius_ro", -6, |db, args, out| search::georadius_ro(db, args, Coordinates, out)).doc("3.2.10", "Lists the places near a point."),
        reader("georadiusbymember_ro", -5, |db, args, out| search::georadius_ro(db, args, Member, out)).doc("3.2.10", "Lists the places near another."),
    ]
}

fn read_point(args: &mut Args) -> Result<Point, Error> {
    let (longitude, latitude) = (args.double()?, args.double()?);
    Point::new(longitude, latitude).ok_or_else(|| {
        Error::new(format!(
            "ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
        ))
    })
}

/// The unit's length in meters.
fn read_unit(args: &mut Args) -> Result<f64, Error> {
    match args.word().ok_or(Error::SYNTAX)?.upper() {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::fixed(
            "ERR unsupported unit provided. please use M, KM, FT, MI",
        )),
    }
}

fn place(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// To 17 decimal places, without trailing zeros.
fn write_point(point: Point, out: &mut Reply) {
    out.array(2);
    for degrees in point.coordinates() {
        let text = format!("{degrees:.17}");
        out.double_text(text.trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}

/// To four decimal places, and as text in both protocols.
fn write_distance(distance: f64, out: &mut Reply) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    out.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn geoadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let options = Options::read(args, Options::NX | Options::XX | Options::CH);
    let conflict = options.contains(Options::NX | Options::XX);
    if conflict || args.is_empty() || !args.len().is_multiple_of(3) {
        return Err(Error::SYNTAX);
    }
    let mut additions = Additions::with_capacity(args.len() / 3);
    while !args.is_empty() {
        let score = read_point(args)?.score();
        additions.push((args.bytes()?, score));
    }
    add(db, key, options, &additions, out)
}

fn geopos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let set = db.read_as(args.bytes()?)?;
    out.array(args.len());
    for member in args.rest() {
        match place(set, member) {
            Some(point) => write_point(point, out),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let set = db.read_as(args.bytes()?)?;
    out.array(args.len());
    for member in args.rest() {
        out.bulk_or_null(place(set, member).map(Point::geohash));
    }
    Ok(())
}

fn geodist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let meters_per_unit = match args.len() {
        0 => 1.0,
        1 => read_unit(args)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = db.read_as(key)?;
    match place(set, from).zip(place(set, to)) {
        Some((from, to)) => write_distance(from.meters_to(to) / meters_per_unit, out),
        None => out.null(),
    }
    Ok(())
}
