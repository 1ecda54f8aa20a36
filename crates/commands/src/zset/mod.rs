//! Sorted sets.

mod algebra;
mod members;
mod pop;
mod range;

use keyspace::End::{Back, Front};

pub(crate) use self::members::zadd;
use self::range::By;
use crate::collection::Operation::{Difference, Intersection, Union};
use crate::spec::tips;
use crate::{Categories, Command, Flags, KeyFlags, KeySpec, Spec};

/// What becomes of a result, which decides the options that its request may have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Store,
    Count,
}

const ZADD_SYNTAX: &str = "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]";
const ZRANGE_SYNTAX: &str =
    "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]";
const ZRANGESTORE_SYNTAX: &str =
    "destination key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]";
const COMBINE_SYNTAX: &str =
    "numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM | MIN | MAX | COUNT] [WITHSCORES]";
const STORE_SYNTAX: &str =
    "destination numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM | MIN | MAX | COUNT]";

pub(crate) fn commands() -> Vec<Command> {
    [by_member(), ranges(), pops(), combinations()].into_iter().flatten().collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::SORTEDSET)
}

fn query(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    row(name, arity, syntax, summary).reads(KeyFlags::READ)
}

fn by_member() -> Vec<Command> {
    let several = "key member [member ...]";
    let random = &[tips::NONDETERMINISTIC];
    let rank = |name, summary| query(name, -3, "key member [WITHSCORE]", summary).fast();
    vec![
        row("zadd", -4, ZADD_SYNTAX, "Adds members, or changes their scores.")
            .stores(KeyFlags::CHANGE)
            .fast()
            .run(zadd),
        row("zincrby", 4, "key amount member", "Adds to a member's score.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(members::zincrby),
        row("zrem", -3, several, "Removes members.")
            .writes(KeyFlags::SHRINK)
            .fast()
            .run(members::zrem),
        row("zcard", 2, "key", "Counts the members.")
            .reads(KeyFlags::RO)
            .fast()
            .run(members::zcard),
        query("zscore", 3, "key member", "Returns a member's score.").fast().run(members::zscore),
        query("zmscore", -3, several, "Returns several members' scores.")
            .fast()
            .run(members::zmscore),
        rank("zrank", "Returns a member's place from the lowest.")
            .run(|ctx, args| members::rank(ctx, args, Front)),
        rank("zrevrank", "Returns a member's place from the highest.")
            .run(|ctx, args| members::rank(ctx, args, Back)),
        query("zrandmember", -2, "key [count [WITHSCORES]]", "Picks members at random.")
            .tips(random)
            .run(members::zrandmember),
        query(
            "zscan",
            -3,
            "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Lists the members a few at a time.",
        )
        .tips(random)
        .run(members::zscan),
    ]
}

fn ranges() -> Vec<Command> {
    let remove = |name, syntax, summary| row(name, 4, syntax, summary).writes(KeyFlags::SHRINK);
    vec![
        query("zrange", -4, ZRANGE_SYNTAX, "Returns a range of members.")
            .run(|ctx, args| range::list(ctx, args, None)),
        query("zrevrange", -4, "key start stop [WITHSCORES]", "ZRANGE with REV.")
            .run(|ctx, args| range::list(ctx, args, Some((By::Rank, Back)))),
        query(
            "zrangebyscore",
            -4,
            "key min max [WITHSCORES] [LIMIT offset count]",
            "ZRANGE with BYSCORE.",
        )
        .run(|ctx, args| range::list(ctx, args, Some((By::Score, Front)))),
        query(
            "zrevrangebyscore",
            -4,
            "key max min [WITHSCORES] [LIMIT offset count]",
            "ZRANGE with BYSCORE REV.",
        )
        .run(|ctx, args| range::list(ctx, args, Some((By::Score, Back)))),
        query("zrangebylex", -4, "key min max [LIMIT offset count]", "ZRANGE with BYLEX.")
            .run(|ctx, args| range::list(ctx, args, Some((By::Name, Front)))),
        query("zrevrangebylex", -4, "key max min [LIMIT offset count]", "ZRANGE with BYLEX REV.")
            .run(|ctx, args| range::list(ctx, args, Some((By::Name, Back)))),
        row("zrangestore", -5, ZRANGESTORE_SYNTAX, "Stores ZRANGE.")
            .stores(KeyFlags::REPLACE)
            .key(2, KeyFlags::READ)
            .run(range::store),
        query("zcount", 4, "key min max", "Counts the members between two scores.")
            .fast()
            .run(|ctx, args| range::count(ctx, args, By::Score)),
        query("zlexcount", 4, "key min max", "Counts the members between two strings.")
            .fast()
            .run(|ctx, args| range::count(ctx, args, By::Name)),
        remove("zremrangebyrank", "key start stop", "Removes the members between two ranks.")
            .run(|ctx, args| range::remove(ctx, args, By::Rank)),
        remove("zremrangebyscore", "key min max", "Removes the members between two scores.")
            .run(|ctx, args| range::remove(ctx, args, By::Score)),
        remove("zremrangebylex", "key min max", "Removes the members between two strings.")
            .run(|ctx, args| range::remove(ctx, args, By::Name)),
    ]
}

fn pops() -> Vec<Command> {
    let plain = |name, summary| row(name, -2, "key [count]", summary).writes(KeyFlags::TAKE).fast();
    let blocking = |name, summary| {
        row(name, -3, "key [key ...] seconds", summary)
            .flags(Flags::WRITE | Flags::BLOCKING | Flags::FAST)
            .keys(KeySpec::at(1, KeyFlags::TAKE).through(-2, 1, 0))
    };
    vec![
        plain("zpopmin", "Takes the lowest members.").run(|ctx, args| pop::pop(ctx, args, Front)),
        plain("zpopmax", "Takes the highest members.").run(|ctx, args| pop::pop(ctx, args, Back)),
        blocking("bzpopmin", "ZPOPMIN from the first set that exists, or wait.")
            .run(|ctx, args| pop::bpop(ctx, args, Front)),
        blocking("bzpopmax", "ZPOPMAX from the first set that exists, or wait.")
            .run(|ctx, args| pop::bpop(ctx, args, Back)),
        row(
            "zmpop",
            -4,
            "numkeys key [key ...] MIN | MAX [COUNT count]",
            "Takes members from the first set that exists.",
        )
        .flags(Flags::WRITE)
        .keys(KeySpec::counted(1, KeyFlags::TAKE))
        .run(pop::zmpop),
        row(
            "bzmpop",
            -5,
            "seconds numkeys key [key ...] MIN | MAX [COUNT count]",
            "ZMPOP, or wait.",
        )
        .flags(Flags::WRITE | Flags::BLOCKING)
        .keys(KeySpec::counted(2, KeyFlags::TAKE))
        .run(pop::bzmpop),
    ]
}

fn combinations() -> Vec<Command> {
    let query = |name, syntax, summary| {
        row(name, -3, syntax, summary)
            .flags(Flags::READONLY)
            .keys(KeySpec::counted(1, KeyFlags::READ))
    };
    let store = |name, syntax, summary| {
        row(name, -4, syntax, summary)
            .stores(KeyFlags::REPLACE)
            .keys(KeySpec::counted(2, KeyFlags::READ))
    };
    vec![
        query("zinter", COMBINE_SYNTAX, "Returns the members that all the sets have.")
            .run(|ctx, args| algebra::query(ctx, args, Intersection)),
        query("zunion", COMBINE_SYNTAX, "Returns the members that any of the sets has.")
            .run(|ctx, args| algebra::query(ctx, args, Union)),
        query(
            "zdiff",
            "numkeys key [key ...] [WITHSCORES]",
            "Returns the members that only the first set has.",
        )
        .run(|ctx, args| algebra::query(ctx, args, Difference)),
        query("zintercard", "numkeys key [key ...] [LIMIT limit]", "Counts ZINTER.")
            .run(algebra::zintercard),
        store("zinterstore", STORE_SYNTAX, "Stores ZINTER.")
            .run(|ctx, args| algebra::store(ctx, args, Intersection)),
        store("zunionstore", STORE_SYNTAX, "Stores ZUNION.")
            .run(|ctx, args| algebra::store(ctx, args, Union)),
        store("zdiffstore", "destination numkeys key [key ...]", "Stores ZDIFF.")
            .run(|ctx, args| algebra::store(ctx, args, Difference)),
    ]
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn a_bad_score_anywhere_changes_nothing() {
        check(
            "ZADD z 1 a x b => -ERR value is not a valid float\nEXISTS z => 0\nZADD z XX 1 a => 0\nEXISTS z => 0",
        );
    }

    #[test]
    fn opposite_infinities_are_refused_in_an_increment_and_zero_in_a_union() {
        check(
            "ZADD a inf m\nZADD b -inf m
             ZINCRBY a -inf m => -ERR resulting score is not a number (NaN)
             ZUNION 2 a b WITHSCORES => [m, 0]",
        );
    }

    #[test]
    fn a_limit_counts_from_the_end_that_the_range_starts_at() {
        check(
            "ZADD z 1 a 2 b 3 c 4 d\nZRANGE z (4 -inf BYSCORE REV LIMIT 1 5 => [b, a]\nZRANGE z 0 0 REV => [d]",
        );
    }
}
