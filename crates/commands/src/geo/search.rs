//! Finding the places in a circle, a box or a polygon. Six commands spell that request in four ways.

use keyspace::{Collection, Item, SortedSet};
use resp_codec::ReplyBuf;

use super::earth::{Point, Shape};
use super::polygon::Polygon;
use super::{locate, parse_point, parse_unit, reply_point, spell_distance};
use crate::replicate::replicate_key;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, KeyFlags, Result, collection};

/// Which command it is. The `_RO` commands are the last two, without the right to store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Search,
    SearchStore,
    Radius { may_store: bool },
    MemberRadius { may_store: bool },
}

#[derive(Default)]
struct Search<'a> {
    centre: Option<(Point, Origin)>,
    /// With the length of the request's unit, in meters.
    shape: Option<(Shape, f64)>,
    /// The centre and the shape are then of a circle around it.
    polygon: Option<Polygon>,
    order: Option<Order>,
    count: Option<usize>,
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_coordinates: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Member,
    Coordinates,
}

#[derive(Clone, Copy)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

struct Found<'a> {
    member: Item<'a>,
    score: f64,
    /// In the request's unit.
    distance: f64,
}

/// The last `STORE` or `STOREDIST` among the options, which begin at `first_option`, counts.
pub(super) fn find_keys(args: Args<'_>, first_option: usize) -> Vec<(usize, KeyFlags)> {
    let mut index = first_option;
    let mut destination = None;
    while index + 1 < args.len() {
        if args[index].is("STORE") || args[index].is("STOREDIST") {
            index += 1;
            destination = Some((index, KeyFlags::REPLACE));
        }
        index += 1;
    }
    [(1, KeyFlags::READ)].into_iter().chain(destination).collect()
}

pub(super) fn run(ctx: &mut Ctx<'_>, args: Args<'_>, syntax: Syntax) -> Result {
    let set =
        ctx.db.read_as::<SortedSet>(args[if syntax == Syntax::SearchStore { 2 } else { 1 }])?;
    let search = Search::parse(args, syntax, set)?;
    let found = set.map(|set| search.find(set)).unwrap_or_default();
    let Some(destination) = search.destination else {
        ctx.reply.array(found.len());
        found.iter().for_each(|place| search.describe(place, ctx.reply));
        return Ok(());
    };
    let scored = found.iter().map(|place| {
        (place.member, if search.stores_distance { place.distance } else { place.score })
    });
    let result = SortedSet::from_members(scored.collect(), &ctx.settings.limits);

    let event = if syntax == Syntax::SearchStore { "geosearchstore" } else { "georadiusstore" };
    collection::store(ctx, destination, result.into_value(), Class::ZSET, event);
    if search.polygon.is_some() {
        replicate_key(ctx, destination);
    }
    Ok(())
}

impl Syntax {
    /// Whether the centre and the shape are given by options.
    fn is_search(self) -> bool {
        matches!(self, Self::Search | Self::SearchStore)
    }

    /// Whether an option may name a destination.
    fn takes_store(self) -> bool {
        matches!(self, Self::Radius { may_store: true } | Self::MemberRadius { may_store: true })
    }
}

impl<'a> Search<'a> {
    fn parse(args: Args<'a>, syntax: Syntax, set: Option<&SortedSet>) -> Result<Self> {
        let mut search = Self::default();
        let mut rest = Cursor::new(&args[2..]);
        match syntax {
            Syntax::Search => {}
            Syntax::SearchStore => {
                search.destination = Some(args[1]);
                rest = Cursor::new(&args[3..]);
            }
            Syntax::Radius { .. } => {
                search.centre = Some(parse_centre(&mut rest)?);
                search.shape = Some(parse_circle(&mut rest)?);
            }
            // Without a set, the peers do not look at the radius at all.
            Syntax::MemberRadius { .. } if set.is_none() => rest = Cursor::new(&args[5..]),
            Syntax::MemberRadius { .. } => {
                search.centre = Some(find_member(set, rest.value()?)?);
                search.shape = Some(parse_circle(&mut rest)?);
            }
        }
        while let Some(option) = rest.next() {
            search.parse_option(&option.to_ascii_lowercase(), &mut rest, syntax, set)?;
        }
        search.check(syntax, args[0])?;
        Ok(search)
    }

    fn parse_option(
        &mut self,
        option: &[u8],
        rest: &mut Cursor<'a>,
        syntax: Syntax,
        set: Option<&SortedSet>,
    ) -> Result {
        let takes_area = syntax.is_search() && self.polygon.is_none();
        // An option may come again, but not after its rival.
        let may_be_from =
            |origin| takes_area && self.centre.is_none_or(|(_, earlier)| earlier == origin);
        let may_be_circle = takes_area && !matches!(self.shape, Some((Shape::Box { .. }, _)));
        let may_be_box = takes_area && !matches!(self.shape, Some((Shape::Circle { .. }, _)));
        match (option, rest.rest().len()) {
            (b"withdist", _) => self.with_distance = true,
            (b"withhash", _) => self.with_hash = true,
            (b"withcoord", _) => self.with_coordinates = true,
            (b"any", _) => self.takes_any = true,
            (b"asc", _) => self.order = Some(Order::NearestFirst),
            (b"desc", _) => self.order = Some(Order::FarthestFirst),
            (b"count", 1..) => {
                let count =
                    usize::try_from(rest.value()?.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?);
            }
            (b"store" | b"storedist", 1..) if syntax.takes_store() => {
                self.destination = Some(rest.value()?);
                self.stores_distance = option == b"storedist";
            }
            (b"storedist", _) if syntax == Syntax::SearchStore => self.stores_distance = true,
            (b"frommember", 1..) if may_be_from(Origin::Member) => {
                self.centre = Some(find_member(set, rest.value()?)?)
            }
            (b"fromlonlat", 2..) if may_be_from(Origin::Coordinates) => {
                self.centre = Some(parse_centre(rest)?);
            }
            (b"byradius", 2..) if may_be_circle => self.shape = Some(parse_circle(rest)?),
            (b"bypolygon", 2..) if takes_area && self.centre.is_none() && self.shape.is_none() => {
                let polygon = Polygon::parse(rest)?;
                self.centre = Some((polygon.centre(), Origin::Coordinates));
                self.shape = Some((polygon.enclosing_circle(), 1.0));
                self.polygon = Some(polygon);
            }
            (b"bybox", 3..) if may_be_box => self.shape = Some(parse_box(rest)?),
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn check(&self, syntax: Syntax, name: &[u8]) -> Result {
        if self.destination.is_some() && self.extra_count() > 0 {
            let what = if syntax == Syntax::SearchStore {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            return Err(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )
            .into());
        }
        if syntax.is_search() && self.centre.is_none() {
            return Err(Error::concat(&[
                b"ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ",
                name,
            ]));
        }
        if syntax.is_search() && self.shape.is_none() {
            return Err(Error::concat(&[
                b"ERR exactly one of BYRADIUS and BYBOX can be specified for ",
                name,
            ]));
        }
        if self.takes_any && self.count.is_none() {
            return Err(Error::new("ERR the ANY argument requires COUNT argument"));
        }
        Ok(())
    }

    fn find<'s>(&self, set: &'s SortedSet) -> Vec<Found<'s>> {
        let (Some((centre, _)), Some((shape, unit_meters))) = (self.centre, self.shape) else {
            return Vec::new();
        };
        let candidates = shape
            .covering_scores(centre)
            .into_iter()
            .flat_map(|scores| set.range(set.ranks_by_score(scores)));
        let inside = candidates.filter_map(|(member, score)| {
            let point = Point::from_score(score);
            if self.polygon.as_ref().is_some_and(|polygon| !polygon.contains(point)) {
                return None;
            }
            let distance = shape.meters_if_inside(centre, point)? / unit_meters;
            Some(Found { member, score, distance })
        });
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<_> =
            inside.take(if self.takes_any { count } else { usize::MAX }).collect();
        // A count without `ANY` asks for the nearest.
        let implied = (self.count.is_some() && !self.takes_any).then_some(Order::NearestFirst);
        match self.order.or(implied) {
            Some(Order::NearestFirst) => {
                found.sort_by(|one, other| one.distance.total_cmp(&other.distance))
            }
            Some(Order::FarthestFirst) => {
                found.sort_by(|one, other| other.distance.total_cmp(&one.distance))
            }
            None => {}
        }
        found.truncate(count);
        found
    }

    fn describe(&self, place: &Found<'_>, reply: &mut ReplyBuf) {
        if self.extra_count() > 0 {
            reply.array(1 + self.extra_count());
        }
        place.member.reply(reply);
        if self.with_distance {
            reply.bulk(spell_distance(place.distance));
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_coordinates {
            reply_point(reply, Point::from_score(place.score));
        }
    }

    fn extra_count(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_coordinates]
            .into_iter()
            .map(usize::from)
            .sum()
    }
}

/// Without a set nothing is searched, so any centre will do.
fn find_member(set: Option<&SortedSet>, member: &[u8]) -> Result<(Point, Origin)> {
    let point = if set.is_none() { Some(Point::default()) } else { locate(set, member) };
    Ok((point.ok_or(Error::new("ERR could not decode requested zset member"))?, Origin::Member))
}

fn parse_centre(args: &mut Cursor<'_>) -> Result<(Point, Origin)> {
    Ok((parse_point(args.value()?, args.value()?)?, Origin::Coordinates))
}

fn parse_circle(args: &mut Cursor<'_>) -> Result<(Shape, f64)> {
    let radius = args.value()?.float().or(Err(Error::new("ERR need numeric radius")))?;
    if radius < 0.0 {
        return Err(Error::new("ERR radius cannot be negative"));
    }
    parse_unit(args.value()?).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(args: &mut Cursor<'_>) -> Result<(Shape, f64)> {
    let width = args.value()?.float().or(Err(Error::new("ERR need numeric width")))?;
    let height = args.value()?.float().or(Err(Error::new("ERR need numeric height")))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    parse_unit(args.value()?)
        .map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}
