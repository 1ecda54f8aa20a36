//! Places, kept in a sorted set with their geohashes as scores.

mod earth;
mod polygon;
mod search;

use keyspace::SortedSet;
use resp_codec::ReplyBuf;

use self::earth::Point;
use self::search::Syntax;
use crate::{Arg, Args, Categories, Command, Ctx, Error, KeyFlags, KeySpec, Result, Spec, zset};

const ADD_SYNTAX: &str =
    "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]";
const SEARCH_SYNTAX: &str = "key FROMMEMBER member | FROMLONLAT longitude latitude BYRADIUS radius unit | \
    BYBOX width height unit | BYPOLYGON count longitude latitude ... \
    [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]";
const RADIUS_SYNTAX: &str = "key longitude latitude radius unit [option ...]";
const MEMBER_SYNTAX: &str = "key member radius unit [option ...]";

pub(crate) fn commands() -> Vec<Command> {
    let row =
        |name, arity, syntax, summary| Spec::new(name, arity, syntax, summary).acl(Categories::GEO);
    let query =
        |name, arity, syntax, summary| row(name, arity, syntax, summary).reads(KeyFlags::READ);
    let storing = |name, arity: i32, syntax, summary| {
        let destination = |word| KeySpec::after_keyword(word, -arity as isize, KeyFlags::REPLACE);
        row(name, arity, syntax, summary)
            .stores(KeyFlags::READ)
            .keys(destination("STORE"))
            .keys(destination("STOREDIST"))
    };
    vec![
        row("geoadd", -5, ADD_SYNTAX, "Adds places.").stores(KeyFlags::CHANGE).run(geoadd),
        query("geopos", -2, "key [member ...]", "Returns places' coordinates.").run(geopos),
        query("geohash", -2, "key [member ...]", "Returns places' standard geohashes.")
            .run(geohash),
        query(
            "geodist",
            -4,
            "key member member [M | KM | FT | MI]",
            "Returns the distance between two places.",
        )
        .run(geodist),
        query("geosearch", -7, SEARCH_SYNTAX, "Finds the places in a circle, a box or a polygon.")
            .run(|ctx, args| search::run(ctx, args, Syntax::Search)),
        row("geosearchstore", -8, "destination key ... [STOREDIST]", "Stores GEOSEARCH.")
            .stores(KeyFlags::REPLACE)
            .key(2, KeyFlags::READ)
            .run(|ctx, args| search::run(ctx, args, Syntax::SearchStore)),
        storing(
            "georadius",
            -6,
            RADIUS_SYNTAX,
            "An older GEOSEARCH around a point, with STORE and STOREDIST.",
        )
        .find_keys_with(|args| search::find_keys(args, 6))
        .run(|ctx, args| search::run(ctx, args, Syntax::Radius { may_store: true })),
        storing("georadiusbymember", -5, MEMBER_SYNTAX, "The same around a member.")
            .find_keys_with(|args| search::find_keys(args, 5))
            .run(|ctx, args| search::run(ctx, args, Syntax::MemberRadius { may_store: true })),
        query("georadius_ro", -6, RADIUS_SYNTAX, "GEORADIUS, as a replica can run it.")
            .run(|ctx, args| search::run(ctx, args, Syntax::Radius { may_store: false })),
        query(
            "georadiusbymember_ro",
            -5,
            MEMBER_SYNTAX,
            "GEORADIUSBYMEMBER, as a replica can run it.",
        )
        .run(|ctx, args| search::run(ctx, args, Syntax::MemberRadius { may_store: false })),
    ]
}

fn geoadd(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let option_count =
        args[2..].iter().take_while(|word| word.is("NX") || word.is("XX") || word.is("CH")).count();
    let (options, places) = args[2..].split_at(option_count);
    let has = |option| options.iter().any(|word| word.is(option));
    let (places, []) = places.as_chunks() else { return Err(Error::SYNTAX) };
    if has("NX") && has("XX") {
        return Err(Error::SYNTAX);
    }
    let score = |[longitude, latitude, _]: &[&[u8]; 3]| {
        Ok(parse_point(longitude, latitude)?.score().to_string())
    };
    let scores = places.iter().map(score).collect::<Result<Vec<_>>>()?;
    let mut request = [&[b"zadd", args[1]], options].concat();
    request
        .extend(scores.iter().zip(places).flat_map(|(score, place)| [score.as_bytes(), place[2]]));
    zset::zadd(ctx, &request)?;
    ctx.effects.replicate_if_changed(&request);
    Ok(())
}

fn geopos(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let set = ctx.db.read_as::<SortedSet>(args[1])?;
    ctx.reply.array(args.len() - 2);
    for member in &args[2..] {
        match locate(set, member) {
            Some(point) => reply_point(ctx.reply, point),
            None => ctx.reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let set = ctx.db.read_as::<SortedSet>(args[1])?;
    ctx.reply.array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|member| ctx.reply.bulk_or_null(locate(set, member).map(Point::standard_hash)));
    Ok(())
}

fn geodist(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let unit_meters = match args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = ctx.db.read_as::<SortedSet>(args[1])?;
    let ends = locate(set, args[2]).zip(locate(set, args[3]));
    ctx.reply.bulk_or_null(ends.map(|(from, to)| spell_distance(from.meters_to(to) / unit_meters)));
    Ok(())
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let longitude = longitude.float()?;
    let latitude = latitude.float()?;
    let invalid =
        || format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into();
    Point::new(longitude, latitude).ok_or_else(invalid)
}

fn parse_unit(unit: &[u8]) -> Result<f64> {
    match unit.to_ascii_lowercase().as_slice() {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn reply_point(reply: &mut ReplyBuf, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(
            format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes(),
        );
    }
}

fn spell_distance(distance: f64) -> String {
    let units = (distance * 10_000.0).round_ties_even() as u64;
    format!("{}.{:04}", units / 10_000, units % 10_000)
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn a_search_finds_places_across_the_date_line() {
        check(
            "GEOADD g 179.9 10 west -179.8 10 east 0 10 far => 3
             GEOSEARCH g FROMLONLAT 179.99 10 BYRADIUS 50 km DESC => [east, west]
             GEOSEARCH g FROMMEMBER east BYBOX 20 20 km => [east]",
        );
    }
}
