//! An area whose edges are straight on a map of longitudes and latitudes.

use super::earth::{Point, Shape};
use super::parse_point;
use crate::{Arg, Cursor, Error, Result};

pub(super) struct Polygon(Vec<Point>);

/// How many points of each edge are measured for [`Polygon::enclosing_circle`].
const STEPS_PER_EDGE: u32 = 16;

impl Polygon {
    /// Reads a count, and that many vertices.
    pub fn parse(args: &mut Cursor<'_>) -> Result<Self> {
        let count =
            args.value()?.integer().or(Err(Error::new("ERR invalid number of vertices")))?;
        let len = usize::try_from(count).ok().filter(|&count| count >= 3);
        let words = len.and_then(|len| args.take_many(len.checked_mul(2)?));
        let words =
            words.ok_or(Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"))?;
        let vertices = words.as_chunks().0.iter().map(|&[east, north]| parse_point(east, north));
        vertices.collect::<Result<_>>().map(Self)
    }

    /// The mean of the vertices on the sphere. Distances are measured from here.
    pub fn centre(&self) -> Point {
        let [mut x, mut y, mut z] = [0.0; 3];
        for vertex in &self.0 {
            let longitude = vertex.longitude.to_radians();
            let latitude = vertex.latitude.to_radians();
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
    }

    /// A circle around the centre that holds every point inside.
    pub fn enclosing_circle(&self) -> Shape {
        let centre = self.centre();
        let mut radius = 0.0f64;
        for (from, to) in self.edges() {
            let mut last = from;
            for step in 1..=STEPS_PER_EDGE {
                let share = f64::from(step) / f64::from(STEPS_PER_EDGE);
                let point = Point {
                    longitude: from.longitude + (to.longitude - from.longitude) * share,
                    latitude: from.latitude + (to.latitude - from.latitude) * share,
                };
                // The stretch before this point is no farther off than its own length.
                radius = radius.max(centre.meters_to(point) + last.meters_to(point));
                last = point;
            }
        }
        Shape::Circle { radius }
    }

    /// A line due east from a point inside crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let is_crossed = |(from, to): &(Point, Point)| {
            let share = (point.latitude - from.latitude) / (to.latitude - from.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < from.longitude + (to.longitude - from.longitude) * share
        };
        self.edges().filter(is_crossed).count() % 2 == 1
    }

    fn edges(&self) -> impl Iterator<Item = (Point, Point)> {
        self.0.iter().copied().zip(self.0.iter().copied().cycle().skip(1))
    }
}
