//! Sets.

mod algebra;
mod members;

use crate::collection::Operation::{Difference, Intersection, Union};
use crate::spec::tips;
use crate::{Categories, Command, Flags, KeyFlags, KeySpec, Spec};

pub(crate) fn commands() -> Vec<Command> {
    [of_one_set(), of_several_sets()].into_iter().flatten().collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::SET)
}

fn of_one_set() -> Vec<Command> {
    let several = "key member [member ...]";
    let random = &[tips::NONDETERMINISTIC];
    vec![
        row("sadd", -3, several, "Adds members.").stores(KeyFlags::ADD).fast().run(members::sadd),
        row("srem", -3, several, "Removes members.")
            .writes(KeyFlags::SHRINK)
            .fast()
            .run(members::srem),
        row("spop", -2, "key [count]", "Takes members at random.")
            .writes(KeyFlags::TAKE)
            .fast()
            .tips(random)
            .run(members::spop),
        row("scard", 2, "key", "Counts a set's members.")
            .reads(KeyFlags::RO)
            .fast()
            .run(members::scard),
        row("sismember", 3, "key member", "Says whether a set has a member.")
            .reads(KeyFlags::RO)
            .fast()
            .run(members::sismember),
        row("smismember", -3, several, "SISMEMBER for several.")
            .reads(KeyFlags::READ)
            .fast()
            .run(members::smismember),
        row("smembers", 2, "key", "Returns every member.")
            .reads(KeyFlags::READ)
            .tips(&[tips::NONDETERMINISTIC_ORDER])
            .run(members::smembers),
        row("srandmember", -2, "key [count]", "Picks members at random.")
            .reads(KeyFlags::READ)
            .tips(random)
            .run(members::srandmember),
        row(
            "sscan",
            -3,
            "key cursor [MATCH pattern] [COUNT count]",
            "Lists the members a few at a time.",
        )
        .reads(KeyFlags::READ)
        .tips(random)
        .run(members::sscan),
    ]
}

fn of_several_sets() -> Vec<Command> {
    let sources = |first| KeySpec::at(first, KeyFlags::READ).to_end();
    let query = |name, summary| {
        row(name, -2, "key [key ...]", summary)
            .flags(Flags::READONLY)
            .keys(sources(1))
            .tips(&[tips::NONDETERMINISTIC_ORDER])
    };
    let store = |name, summary| {
        row(name, -3, "destination key [key ...]", summary)
            .stores(KeyFlags::REPLACE)
            .keys(sources(2))
    };
    vec![
        query("sinter", "Returns the members that all the sets have.")
            .run(|ctx, args| algebra::query(ctx, args, Intersection)),
        query("sunion", "Returns the members that any of the sets has.")
            .run(|ctx, args| algebra::query(ctx, args, Union)),
        query("sdiff", "Returns the members that only the first set has.")
            .run(|ctx, args| algebra::query(ctx, args, Difference)),
        store("sinterstore", "Stores SINTER.")
            .run(|ctx, args| algebra::store(ctx, args, Intersection)),
        store("sunionstore", "Stores SUNION.").run(|ctx, args| algebra::store(ctx, args, Union)),
        store("sdiffstore", "Stores SDIFF.").run(|ctx, args| algebra::store(ctx, args, Difference)),
        row("sintercard", -3, "numkeys key [key ...] [LIMIT limit]", "Counts SINTER.")
            .flags(Flags::READONLY)
            .keys(KeySpec::counted(1, KeyFlags::READ))
            .run(algebra::sintercard),
        row("smove", 4, "source destination member", "Moves a member to another set.")
            .writes(KeyFlags::TAKE)
            .key(2, KeyFlags::ADD)
            .fast()
            .run(members::smove),
    ]
}

#[cfg(test)]
mod tests {
    use crate::testing::{Session, check};

    #[test]
    fn a_random_pop_replicates_as_the_members_that_it_took() {
        let mut session = Session::new();
        session.check("SADD s 1 2 3");
        let member = session.run("SPOP s");
        assert_eq!(session.replicated, [format!("SREM s {member}")]);
        session.run("SPOP s 5");
        assert_eq!(session.replicated, ["DEL s"]);
    }

    #[test]
    fn a_key_may_come_again() {
        check("SADD a 1 2\nSADD b 2\nSDIFF a b b => [1]\nSDIFF a b a => []\nSINTER a b a b => [2]");
    }

    #[test]
    fn a_store_may_read_its_own_destination() {
        check(
            "SADD a 1 2 3\nSADD b 2\nSDIFFSTORE a a b => 2\nSMEMBERS a => [1, 3]\nSINTERSTORE a a b => 0\nEXISTS a => 0",
        );
    }
}
