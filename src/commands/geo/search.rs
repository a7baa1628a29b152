//! GEOSEARCH, GEORADIUS and their variants: one search, asked for in two syntaxes.

use super::{place, read_point, read_unit, write_distance, write_point};
use crate::commands::prelude::*;
use crate::commands::sorted_set::{limits, store_result};
use crate::protocol::DoubleText;
use crate::protocol::parse_double;
use crate::types::geohash::{Area, Point, Shape};
use crate::types::sorted_set::{ScoreBound, SortedSet, sort_scored};

/// How a command names the center of its search.
#[derive(Clone, Copy, PartialEq)]
pub enum Center {
    Coordinates,
    Member,
}

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Radius { center: Center, may_store: bool },
    Search,
}

#[derive(Clone, Copy)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Search<'a> {
    named_by: Option<Center>,
    /// A member of a key that does not exist is nowhere.
    center: Option<Point>,
    /// With the length of its unit in meters.
    shape: Option<(Shape, f64)>,
    order: Option<Order>,
    count: Option<usize>,
    /// The first `count` found will do.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_coordinates: bool,
    target: Option<&'a [u8]>,
    store_distance: bool,
}

struct Found<'a> {
    member: &'a [u8],
    score: f64,
    meters: f64,
    /// How many were found before it. It settles ties.
    turn: usize,
}

fn read_length(args: &mut Args, error: &'static str) -> Result<f64, Error> {
    parse_double(args.bytes()?).ok_or(Error::fixed(error))
}

fn read_circle(args: &mut Args) -> Result<(Shape, f64), Error> {
    let radius = read_length(args, "ERR need numeric radius")?;
    if radius < 0.0 {
        return Err(Error::fixed("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, read_unit(args)?))
}

fn read_rectangle(args: &mut Args) -> Result<(Shape, f64), Error> {
    let width = read_length(args, "ERR need numeric width")?;
    let height = read_length(args, "ERR need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::fixed("ERR height or width cannot be negative"));
    }
    Ok((Shape::Rectangle { width, height }, read_unit(args)?))
}

impl<'a> Search<'a> {
    fn read(&mut self, args: &mut Args<'a>, syntax: Syntax, set: Option<&SortedSet>) -> Outcome {
        if let Syntax::Radius { center, .. } = syntax {
            self.read_center(args, center, set)?;
            match self.center {
                Some(_) => self.shape = Some(read_circle(args)?),
                // Redis does not check a radius round a member of a missing key.
                None => _ = args.take(2)?,
            }
        }
        let searches = syntax == Syntax::Search;
        let may_store = matches!(
            syntax,
            Syntax::Radius {
                may_store: true,
                ..
            }
        );
        while let Some(word) = args.word() {
            let is_circle = (self.shape).map(|(shape, _)| matches!(shape, Shape::Circle { .. }));
            match (word.upper(), args.len()) {
                (b"WITHDIST", _) => self.with_distance = true,
                (b"WITHHASH", _) => self.with_hash = true,
                (b"WITHCOORD", _) => self.with_coordinates = true,
                (b"ASC", _) => self.order = Some(Order::NearestFirst),
                (b"DESC", _) => self.order = Some(Order::FarthestFirst),
                (b"ANY", _) => self.any = true,
                (b"COUNT", _) => match args.integer()? {
                    ..1 => return Err(Error::fixed("ERR COUNT must be > 0")),
                    count => self.count = Some(count as usize),
                },
                (option @ (b"STORE" | b"STOREDIST"), _) if may_store => {
                    self.target = Some(args.bytes()?);
                    self.store_distance = option == b"STOREDIST";
                }
                _ if !searches => return Err(Error::SYNTAX),
                (b"STOREDIST", _) if self.target.is_some() => self.store_distance = true,
                (b"FROMMEMBER", _) => self.read_center(args, Center::Member, set)?,
                (b"FROMLONLAT", 2..) => self.read_center(args, Center::Coordinates, set)?,
                (b"BYRADIUS", 2..) if is_circle != Some(false) => {
                    self.shape = Some(read_circle(args)?)
                }
                (b"BYBOX", 3..) if is_circle != Some(true) => {
                    self.shape = Some(read_rectangle(args)?)
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        self.check(searches, args.words()[0])
    }

    fn read_center(&mut self, args: &mut Args, by: Center, set: Option<&SortedSet>) -> Outcome {
        if self
            .named_by
            .replace(by)
            .is_some_and(|earlier| earlier != by)
        {
            return Err(Error::SYNTAX);
        }
        self.center = match by {
            Center::Coordinates => Some(read_point(args)?),
            Center::Member => place(set, args.bytes()?),
        };
        if set.is_some() && self.center.is_none() {
            return Err(Error::fixed("ERR could not decode requested zset member"));
        }
        Ok(())
    }

    fn details(&self) -> usize {
        let wanted = [self.with_distance, self.with_hash, self.with_coordinates];
        wanted.into_iter().map(usize::from).sum()
    }

    fn check(&self, searches: bool, command: &[u8]) -> Outcome {
        let missing = |choice| {
            let text = format!("ERR exactly one of {choice} can be specified for ");
            Err(Error::quoting(&text, command, ""))
        };
        if self.target.is_some() && self.details() > 0 {
            let storing = if searches {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            Err(Error::new(format!(
                "ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if searches && self.named_by.is_none() {
            missing("FROMMEMBER or FROMLONLAT")
        } else if searches && self.shape.is_none() {
            missing("BYRADIUS and BYBOX")
        } else if self.any && self.count.is_none() {
            Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn find<'s>(&self, set: &'s SortedSet) -> Vec<Found<'s>> {
        let (Some(center), Some((shape, meters_per_unit))) = (self.center, self.shape) else {
            unreachable!("a checked search of a key that exists has a center and a shape");
        };
        let area = Area {
            center,
            shape,
            meters_per_unit,
        };
        let candidates = area.score_ranges().flat_map(|scores| {
            let bound = |score, inclusive| ScoreBound { score, inclusive };
            set.range(set.ranks_by_score(bound(scores.start, true), bound(scores.end, false)))
        });
        let inside = candidates
            .enumerate()
            .filter_map(|(turn, (member, score))| {
                let meters = area.meters_to(Point::from_score(score))?;
                Some(Found {
                    member,
                    score,
                    meters,
                    turn,
                })
            });
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<_> = inside
            .take(if self.any { count } else { usize::MAX })
            .collect();
        let implied = (self.count.is_some() && !self.any).then_some(Order::NearestFirst);
        if let Some(order) = self.order.or(implied) {
            order.keep_first(count, &mut found);
        }
        found
    }

    fn distance(&self, found: &Found) -> f64 {
        found.meters
            / self
                .shape
                .map_or(1.0, |(_, meters_per_unit)| meters_per_unit)
    }

    fn write(&self, found: &Found, out: &mut Reply) {
        if self.details() > 0 {
            out.array(1 + self.details());
        }
        out.bulk(found.member);
        if self.with_distance {
            write_distance(self.distance(found), out);
        }
        if self.with_hash {
            out.integer(found.score as i64);
        }
        if self.with_coordinates {
            write_point(Point::from_score(found.score), out);
        }
    }
}

impl Order {
    /// Sorts only the places that are kept.
    fn keep_first(self, count: usize, found: &mut Vec<Found>) {
        let compare = |a: &Found, b: &Found| {
            let by_distance = match self {
                Self::NearestFirst => a.meters.total_cmp(&b.meters),
                Self::FarthestFirst => b.meters.total_cmp(&a.meters),
            };
            by_distance.then(a.turn.cmp(&b.turn))
        };
        if count < found.len() {
            found.select_nth_unstable_by(count, compare);
            found.truncate(count);
        }
        found.sort_unstable_by(compare);
    }
}

fn run<'a>(
    db: &mut Db,
    args: &mut Args<'a>,
    syntax: Syntax,
    target: Option<&'a [u8]>,
    out: &mut Reply,
) -> Outcome {
    let (limits, is_logging) = (limits(db), db.is_logging());
    let set = db.read_as::<SortedSet>(args.bytes()?)?;
    let mut search = Search {
        target,
        ..Search::default()
    };
    search.read(args, syntax, set)?;
    let found = set.map(|set| search.find(set)).unwrap_or_default();
    let Some(target) = search.target else {
        out.array(found.len());
        found.iter().for_each(|found| search.write(found, out));
        return Ok(());
    };
    let score = |found: &Found| {
        if search.store_distance {
            search.distance(found)
        } else {
            found.score
        }
    };
    let mut entries: Vec<_> = (found.iter().map(|found| (found.member, score(found)))).collect();
    sort_scored(&mut entries);
    let result = SortedSet::from_sorted(&entries, limits);
    let logged = entries.iter().filter(|_| is_logging);
    let words = |&(member, score): &(&[u8], f64)| {
        [DoubleText::new(score).as_bytes().to_vec(), member.to_vec()]
    };
    let logged = Vec::from_iter(logged.flat_map(words));
    let event = Event::sorted_set(match syntax {
        Syntax::Search => "geosearchstore",
        Syntax::Radius { .. } => "georadiusstore",
    });
    store_result(db, target, result, event, out);
    // Servers differ in the ties that make the cut, and in the last digits of a distance.
    db.log_as_result(b"ZADD", target, &logged);
    Ok(())
}

pub fn geosearch(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    run(db, args, Syntax::Search, None, out)
}

pub fn geosearchstore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Outcome {
    let target = args.bytes()?;
    run(db, args, Syntax::Search, Some(target), out)
}

pub fn georadius(db: &mut Db, args: &mut Args, center: Center, out: &mut Reply) -> Outcome {
    let may_store = true;
    run(db, args, Syntax::Radius { center, may_store }, None, out)
}

pub fn georadius_ro(db: &mut Db, args: &mut Args, center: Center, out: &mut Reply) -> Outcome {
    let may_store = false;
    run(db, args, Syntax::Radius { center, may_store }, None, out)
}

/// Of several STORE and STOREDIST options the last counts, which key specs cannot say.
pub fn keys_of_georadius(words: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    /// Where GEORADIUSBYMEMBER's options start. GEORADIUS has its unit there.
    const FIRST_OPTION: usize = 5;
    visit(1, RO | ACCESS);
    let (mut options, mut target) = (Args::new("", words, FIRST_OPTION), None);
    while let Some(word) = options.word() {
        if matches!(word.upper(), b"STORE" | b"STOREDIST") && options.optional().is_some() {
            target = Some(words.len() - options.len() - 1);
        }
    }
    if let Some(target) = target {
        visit(target, OW | UPDATE);
    }
}
