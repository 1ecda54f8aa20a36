//! Points on a sphere, and the grid of cells that geohashes cut it into.
//!
//! A score interleaves 26 bits of longitude with 26 of latitude, so each cell of a coarser grid is
//! one run of scores.

use std::f64::consts::PI;
use std::ops::Range;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// In meters.
#[derive(Debug, Clone, Copy)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// A cell of the grid that has `2^level` columns and rows.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

/// The degrees that a shape spans.
struct Bounds {
    longitudes: Range<f64>,
    latitudes: Range<f64>,
}

/// So many cells to the east, and to the north.
type Step = (i32, i32);

const FINEST_LEVEL: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
const RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;
/// An unsorted search lists places as the peers do: the centre's cell, and then these in order.
const SIDES: [Step; 4] = [(0, 1), (0, -1), (1, 0), (-1, 0)];
const CORNERS: [Step; 4] = [(1, 1), (-1, 1), (1, -1), (-1, -1)];

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the score's cell.
    pub fn from_score(score: f64) -> Self {
        // A score that no place has is read as the peers read it on x86-64.
        let bits = if score < 0.0 {
            (score as i64).cast_unsigned()
        } else {
            u64::try_from(score as u128).unwrap_or(0)
        };
        let (longitudes, latitudes) =
            Cell { column: every_other(bits >> 1), row: every_other(bits), level: FINEST_LEVEL }
                .extent();
        let middle =
            |range: Range<f64>, max: f64| ((range.start + range.end) / 2.0).clamp(-max, max);
        Self {
            longitude: middle(longitudes, MAX_LONGITUDE),
            latitude: middle(latitudes, MAX_LATITUDE),
        }
    }

    pub fn score(self) -> u64 {
        self.cell(FINEST_LEVEL, MAX_LATITUDE).bits()
    }

    /// The geohash that other programs know, whose grid reaches the poles.
    pub fn standard_hash(self) -> Vec<u8> {
        const DIGITS: &[u8] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.cell(FINEST_LEVEL, 90.0).bits();
        (1..=10)
            .map(|place| DIGITS[(bits >> (52 - 5 * place)) as usize % 32])
            .chain([b'0'])
            .collect()
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| {
            ((to * RADIANS_PER_DEGREE - from * RADIANS_PER_DEGREE) / 2.0).sin()
        };
        let across = half_sine(self.longitude, other.longitude);
        let along = half_sine(self.latitude, other.latitude);
        if across == 0.0 {
            return self.meters_north_or_south(other);
        }
        let cosines = (self.latitude * RADIANS_PER_DEGREE).cos()
            * (other.latitude * RADIANS_PER_DEGREE).cos();
        let sine = (along * along + cosines * across * across).sqrt();
        // Rounding near the antipode must not make the distance NaN, since it may become a score.
        2.0 * RADIUS_METERS * sine.min(1.0).asin()
    }

    fn meters_north_or_south(self, other: Self) -> f64 {
        RADIUS_METERS
            * (other.latitude * RADIANS_PER_DEGREE - self.latitude * RADIANS_PER_DEGREE).abs()
    }

    fn cell(self, level: u32, max_latitude: f64) -> Cell {
        let index =
            |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << level)) as u32;
        Cell {
            column: index(self.longitude, MAX_LONGITUDE),
            row: index(self.latitude, max_latitude),
            level,
        }
    }
}

impl Shape {
    /// How far a point is from the centre, if it is inside.
    pub fn meters_if_inside(self, centre: Point, point: Point) -> Option<f64> {
        let meters = centre.meters_to(point);
        let is_outside = match self {
            Self::Circle { radius } => meters > radius,
            Self::Box { width, height } => {
                point.meters_north_or_south(centre) > height / 2.0
                    || point.meters_to(Point { longitude: centre.longitude, ..point }) > width / 2.0
            }
        };
        (!is_outside).then_some(meters)
    }

    /// The runs of scores that cover the shape: the centre's cell and those beside it, in a grid
    /// whose cells are about as large as the shape.
    pub fn covering_scores(self, centre: Point) -> Vec<Range<f64>> {
        let (half_width, half_height, reach) = match self {
            Self::Circle { radius } => (radius, radius, radius),
            Self::Box { width, height } => {
                (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0))
            }
        };
        let bounds = Bounds::around(centre, half_width, half_height);
        let mut home = centre.cell(level_for(reach, centre.latitude), MAX_LATITUDE);
        let is_too_fine = |step| bounds.passes(home.beside(step), step).contains(&Some(true));
        if home.level > 1 && SIDES.into_iter().any(is_too_fine) {
            home = centre.cell(home.level - 1, MAX_LATITUDE);
        }

        // In the coarsest grid the neighbours wrap around, and a mere point may lie on an edge.
        let needs_all = home.level < 2 || (half_width == 0.0 && half_height == 0.0);
        let mut runs = Vec::new();
        for step in [(0, 0)].into_iter().chain(SIDES).chain(CORNERS) {
            let is_reached = !bounds.passes(home, step).contains(&Some(false));
            let scores = home.beside(step).scores();
            if (needs_all || is_reached) && !runs.contains(&scores) {
                runs.push(scores);
            }
        }
        runs
    }
}

impl Bounds {
    /// The lengths are in meters.
    fn around(centre: Point, half_width: f64, half_height: f64) -> Self {
        let north = half_height / RADIUS_METERS / RADIANS_PER_DEGREE;
        let widest_latitude = (centre.latitude.abs() + north) * RADIANS_PER_DEGREE;
        let east = half_width / RADIUS_METERS / widest_latitude.cos() / RADIANS_PER_DEGREE;
        Self {
            longitudes: centre.longitude - east..centre.longitude + east,
            latitudes: centre.latitude - north..centre.latitude + north,
        }
    }

    /// For each axis that the step moves along, whether these go beyond the cell's edge that way.
    fn passes(&self, cell: Cell, (east, north): Step) -> [Option<bool>; 2] {
        let beyond = |step: i32, own: &Range<f64>, edges: Range<f64>| match step {
            0 => None,
            1 => Some(own.end > edges.end),
            _ => Some(own.start < edges.start),
        };
        let (longitudes, latitudes) = cell.extent();
        [beyond(east, &self.longitudes, longitudes), beyond(north, &self.latitudes, latitudes)]
    }
}

/// Cells narrow towards the poles, so the grid is coarser there.
fn level_for(reach_meters: f64, latitude: f64) -> u32 {
    if reach_meters == 0.0 {
        return FINEST_LEVEL;
    }
    let doublings = std::iter::successors(Some(reach_meters), |meters| Some(meters * 2.0));
    let halvings = doublings.take_while(|&meters| meters < HALF_EQUATOR_METERS).count() as u32;
    let coarser = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    halvings.saturating_sub(coarser).clamp(1, FINEST_LEVEL)
}

impl Cell {
    /// The grid wraps around.
    fn beside(self, (east, north): Step) -> Self {
        let moved = |index: u32, step: i32| {
            if step == 0 { index } else { index.wrapping_add_signed(step) % (1 << self.level) }
        };
        Self { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }

    fn bits(self) -> u64 {
        let spread = |index: u32| {
            (0..32).fold(0, |bits, place| bits | u64::from(index >> place & 1) << (2 * place))
        };
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST_LEVEL - self.level);
        (self.bits() << shift) as f64..((self.bits() + 1) << shift) as f64
    }

    /// Its longitudes and latitudes.
    fn extent(self) -> (Range<f64>, Range<f64>) {
        let edge = |index: u32, max: f64| {
            -max + f64::from(index) / f64::from(1 << self.level) * (2.0 * max)
        };
        let edges = |index: u32, max: f64| edge(index, max)..edge(index.wrapping_add(1), max);
        (edges(self.column, MAX_LONGITUDE), edges(self.row, MAX_LATITUDE))
    }
}

/// Bits 0, 2, 4 and so on, closed up.
fn every_other(bits: u64) -> u32 {
    let masks = [
        0x3333_3333_3333_3333,
        0x0f0f_0f0f_0f0f_0f0f,
        0x00ff_00ff_00ff_00ff,
        0x0000_ffff_0000_ffff,
        0xffff_ffff,
    ];
    let close_up = |bits: u64, (round, mask): (usize, u64)| (bits | bits >> (1 << round)) & mask;
    masks.into_iter().enumerate().fold(bits & 0x5555_5555_5555_5555, close_up) as u32
}
