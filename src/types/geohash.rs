//! Places on the globe as sorted set scores, and the distances between them.
//!
//! A score interleaves 26 bits of longitude with 26 of latitude, so each cell of a coarser grid is
//! one range of scores. Clients store and compare these numbers, so the constants and the order
//! of the floating-point operations are part of the format.

use smallvec::SmallVec;
use std::f64::consts::PI;
use std::ops::Range;

/// The bits of each coordinate in a score.
const FINEST_LEVEL: u32 = 26;
const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// Half the width of the Mercator projection.
const HALF_WORLD_METERS: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// Degrees from minus to plus this many, cut into equal steps.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// Where the Mercator projection is square.
const LATITUDE: Axis = Axis(85.051_128_78);
/// What the standard text form of a geohash uses.
const POLE_TO_POLE: Axis = Axis(90.0);

impl Axis {
    fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.0
    }

    fn step_of(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn degrees_of(self, step: u32, level: u32) -> Range<f64> {
        let edge = |step| f64::from(step) / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(step)..edge(step.wrapping_add(1))
    }

    fn middle_of(self, step: u32) -> f64 {
        let degrees = self.degrees_of(step, FINEST_LEVEL);
        ((degrees.start + degrees.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// For each round of [`spread`]: how far bits move, and where they may be before it.
const ROUNDS: [(u32, u64); 5] = [
    (16, 0x0000_0000_ffff_ffff),
    (8, 0x0000_ffff_0000_ffff),
    (4, 0x00ff_00ff_00ff_00ff),
    (2, 0x0f0f_0f0f_0f0f_0f0f),
    (1, 0x3333_3333_3333_3333),
];
const EVEN_BITS: u64 = 0x5555_5555_5555_5555;

/// Moves bit `n` to bit `2n`.
fn spread(step: u32) -> u64 {
    let round = |bits: u64, &(shift, mask): &(u32, u64)| (bits & mask) | (bits & mask) << shift;
    ROUNDS.iter().fold(step.into(), round) & EVEN_BITS
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    let round = |bits: u64, &(shift, mask): &(u32, u64)| (bits | bits >> shift) & mask;
    ROUNDS.iter().rev().fold(bits & EVEN_BITS, round) as u32
}

/// A square of the grid that has `2^level` columns and rows.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    fn around(point: Point, level: u32) -> Self {
        Self {
            column: LONGITUDE.step_of(point.longitude, level),
            row: LATITUDE.step_of(point.latitude, level),
            level,
        }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    /// The grid wraps round in both directions.
    fn shifted(self, east: i32, north: i32) -> Self {
        let shift = |step: u32, by| match by {
            0 => step,
            _ => step.wrapping_add_signed(by) % (1 << self.level),
        };
        Self {
            column: shift(self.column, east),
            row: shift(self.row, north),
            level: self.level,
        }
    }

    fn longitudes(self) -> Range<f64> {
        LONGITUDE.degrees_of(self.column, self.level)
    }

    fn latitudes(self) -> Range<f64> {
        LATITUDE.degrees_of(self.row, self.level)
    }
}

/// A place that a score can hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    longitude: f64,
    latitude: f64,
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (LONGITUDE.contains(longitude) && LATITUDE.contains(latitude)).then_some(Self {
            longitude,
            latitude,
        })
    }

    /// The middle of the score's cell. ZADD can store any score, and each is some place.
    pub fn from_score(score: f64) -> Self {
        // Out of range, these are the bits that Redis gets from C's conversion on x86-64.
        let bits = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        Self {
            longitude: LONGITUDE.middle_of(gather(bits >> 1)),
            latitude: LATITUDE.middle_of(gather(bits)),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_LEVEL).bits() as f64
    }

    /// Longitude, then latitude.
    pub fn coordinates(self) -> [f64; 2] {
        [self.longitude, self.latitude]
    }

    /// The standard text form. A score has the bits for ten letters, so the last is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let cell = Cell {
            row: POLE_TO_POLE.step_of(self.latitude, FINEST_LEVEL),
            ..Cell::around(self, FINEST_LEVEL)
        };
        let bits = cell.bits();
        std::array::from_fn(|at| match at {
            ..10 => LETTERS[(bits >> (47 - 5 * at)) as usize % 32],
            _ => b'0',
        })
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let [[from_x, from_y], [to_x, to_y]] =
            [self, other].map(|point| point.coordinates().map(|d| d * RADIANS_PER_DEGREE));
        let across = ((to_x - from_x) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to_y - from_y).abs();
        }
        let along = ((to_y - from_y) / 2.0).sin();
        let haversine = along * along + from_y.cos() * to_y.cos() * across * across;
        // Rounding can carry opposite places just past 1, where the arcsine is NaN.
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
}

/// Where a search looks.
#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
    /// The unit of the shape's lengths.
    pub meters_per_unit: f64,
}

impl Area {
    /// How many meters from the center a point is, if it is inside.
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => Some(self.center.meters_to(point))
                .filter(|&meters| meters <= radius * self.meters_per_unit),
            Shape::Rectangle { width, height } => {
                let corner = Point {
                    longitude: self.center.longitude,
                    latitude: point.latitude,
                };
                let inside = corner.meters_to(self.center) <= height * self.meters_per_unit / 2.0
                    && point.meters_to(corner) <= width * self.meters_per_unit / 2.0;
                inside.then(|| self.center.meters_to(point))
            }
        }
    }

    /// The scores of the center's cell and of those round it that the area reaches, in the order
    /// in which an unsorted search reports them.
    pub fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> {
        #[rustfmt::skip]
        const ORDER: [(i32, i32); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (longitudes, latitudes) = self.bounds();
        let mut middle = Cell::around(self.center, self.level());
        let falls_short = middle.shifted(0, 1).latitudes().end < latitudes.end
            || middle.shifted(0, -1).latitudes().start > latitudes.start
            || middle.shifted(1, 0).longitudes().end < longitudes.end
            || middle.shifted(-1, 0).longitudes().start > longitudes.start;
        if falls_short && middle.level > 1 {
            middle = Cell::around(self.center, middle.level - 1);
        }
        let ends_inside = |side, cell: Range<f64>, area: &Range<f64>| {
            (side < 0 && cell.start < area.start) || (side > 0 && cell.end > area.end)
        };
        let is_reached = |&(east, north): &(i32, i32)| {
            middle.level == 1
                || !(ends_inside(east, middle.longitudes(), &longitudes)
                    || ends_inside(north, middle.latitudes(), &latitudes))
        };
        let mut cells: SmallVec<[Cell; 9]> = (ORDER.into_iter().filter(is_reached))
            .map(|(east, north)| middle.shifted(east, north))
            .collect();
        // In a grid two cells wide, the neighbours on opposite sides are one cell.
        cells.dedup();
        cells.into_iter().map(Cell::scores)
    }

    /// The longitudes and latitudes that the area spans.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let [across, along] = match self.shape {
            Shape::Circle { radius } => [radius; 2],
            Shape::Rectangle { width, height } => [width / 2.0, height / 2.0],
        }
        .map(|reach| self.meters_per_unit * reach / EARTH_RADIUS_METERS);
        let [x, y] = self.center.coordinates();
        let rise = along / RADIANS_PER_DEGREE;
        // A meter is the most degrees of longitude on the side nearer the pole.
        let poleward = if y < 0.0 { y - rise } else { y + rise };
        let run = across / (poleward * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (x - run..x + run, y - rise..y + rise)
    }

    /// The finest grid in which nine cells are likely to cover the area.
    fn level(&self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Rectangle { width, height } => {
                ((width / 2.0).powi(2) + (height / 2.0).powi(2)).sqrt()
            }
        } * self.meters_per_unit;
        let narrowing = match self.center.latitude.abs() {
            ..=66.0 => 0,
            ..=80.0 => 1,
            _ => 2,
        };
        let fits = |level: &u32| reach * f64::from(1 << (level + narrowing)) < HALF_WORLD_METERS;
        (1..=FINEST_LEVEL).rev().find(fits).unwrap_or(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn scores_and_distances_are_those_of_a_stock_server() {
        let scores = [(10.7522, 59.9139), (-70.6693, -33.4489)]
            .map(|(longitude, latitude)| Point::new(longitude, latitude).unwrap().score());
        assert_eq!(scores, [3684363714920782.0, 861179307100346.0]);
        let [oslo, santiago] = scores.map(Point::from_score);
        assert_eq!(&oslo.geohash(), b"u4xsudvxb20");
        assert_eq!(format!("{:.17}", oslo.longitude), "10.75220078229904175");
        assert_eq!(format!("{:.4}", oslo.meters_to(santiago)), "12734344.5418");
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]
        #[test]
        fn a_search_looks_in_the_cell_of_each_point_inside_it(
            (x, y) in (-180.0..180.0, -75.0..75.0),
            (east, north) in (-1.0..1.0, -1.0..1.0),
            scale in 0..20,
        ) {
            let degrees = 4.0 / f64::from(1 << scale);
            let center = Point::new(x, y).unwrap();
            let wrapped = f64::rem_euclid(x + east * degrees + 180.0, 360.0) - 180.0;
            let score = Point::new(wrapped, y + north * degrees).unwrap().score();
            let point = Point::from_score(score);
            prop_assert_eq!(point.score(), score);
            let shape = Shape::Circle { radius: center.meters_to(point) * 1.01 };
            let area = Area { center, shape, meters_per_unit: 1.0 };
            prop_assert!(area.meters_to(point).is_some());
            let holding = area.score_ranges().filter(|scores| scores.contains(&score));
            prop_assert_eq!(holding.count(), 1);
        }
    }
}
