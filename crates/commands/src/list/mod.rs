//! Lists.

mod ends;
mod inside;

use keyspace::End::{Back, Front};

use crate::{Categories, Command, Flags, KeyFlags, KeySpec, Spec};

pub(crate) fn commands() -> Vec<Command> {
    [at_the_ends(), blocking(), inside()].into_iter().flatten().collect()
}

fn row(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    Spec::new(name, arity, syntax, summary).acl(Categories::LIST)
}

fn moving(name: &'static str, arity: i32, syntax: &'static str, summary: &'static str) -> Spec {
    row(name, arity, syntax, summary).stores(KeyFlags::TAKE).key(2, KeyFlags::ADD)
}

fn at_the_ends() -> Vec<Command> {
    let push =
        |name, summary| row(name, -3, "key item [item ...]", summary).stores(KeyFlags::ADD).fast();
    let pop = |name, summary| row(name, -2, "key [count]", summary).writes(KeyFlags::TAKE).fast();
    vec![
        push("lpush", "Adds items at the front.").run(|ctx, args| ends::push(ctx, args, Front)),
        push("rpush", "Adds items at the back.").run(|ctx, args| ends::push(ctx, args, Back)),
        push("lpushx", "LPUSH, if the list exists.")
            .run(|ctx, args| ends::push_if_present(ctx, args, Front)),
        push("rpushx", "RPUSH, if the list exists.")
            .run(|ctx, args| ends::push_if_present(ctx, args, Back)),
        pop("lpop", "Takes items from the front.").run(|ctx, args| ends::pop(ctx, args, Front)),
        pop("rpop", "Takes items from the back.").run(|ctx, args| ends::pop(ctx, args, Back)),
        row(
            "lmpop",
            -4,
            "numkeys key [key ...] LEFT | RIGHT [COUNT count]",
            "Takes items from the first list that exists.",
        )
        .flags(Flags::WRITE)
        .keys(KeySpec::counted(1, KeyFlags::TAKE))
        .run(ends::lmpop),
        moving(
            "lmove",
            5,
            "source destination LEFT | RIGHT LEFT | RIGHT",
            "Moves an item from one list's end to another's.",
        )
        .run(ends::lmove),
        moving("rpoplpush", 3, "source destination", "LMOVE from the back to the front.")
            .run(ends::lmove),
    ]
}

fn blocking() -> Vec<Command> {
    let flags = Flags::WRITE | Flags::BLOCKING;
    let pop = |name, summary| {
        row(name, -3, "key [key ...] seconds", summary)
            .flags(flags)
            .keys(KeySpec::at(1, KeyFlags::TAKE).through(-2, 1, 0))
    };
    vec![
        pop("blpop", "LPOP from the first list that exists, or wait for one.")
            .run(|ctx, args| ends::bpop(ctx, args, Front)),
        pop("brpop", "RPOP from the first list that exists, or wait for one.")
            .run(|ctx, args| ends::bpop(ctx, args, Back)),
        row(
            "blmpop",
            -5,
            "seconds numkeys key [key ...] LEFT | RIGHT [COUNT count]",
            "LMPOP, or wait.",
        )
        .flags(flags)
        .keys(KeySpec::counted(2, KeyFlags::TAKE))
        .run(ends::blmpop),
        moving(
            "blmove",
            6,
            "source destination LEFT | RIGHT LEFT | RIGHT seconds",
            "LMOVE, or wait.",
        )
        .flags(flags)
        .run(ends::blmove),
        moving("brpoplpush", 4, "source destination seconds", "RPOPLPUSH, or wait.")
            .flags(flags)
            .run(ends::blmove),
    ]
}

fn inside() -> Vec<Command> {
    vec![
        row("llen", 2, "key", "Counts a list's items.")
            .reads(KeyFlags::RO)
            .fast()
            .run(inside::llen),
        row("lindex", 3, "key index", "Returns the item at an index.")
            .reads(KeyFlags::READ)
            .run(inside::lindex),
        row("lrange", 4, "key start stop", "Returns the items between two indexes.")
            .reads(KeyFlags::READ)
            .run(inside::lrange),
        row(
            "lpos",
            -3,
            "key item [RANK rank] [COUNT count] [MAXLEN length]",
            "Finds the indexes of an item.",
        )
        .reads(KeyFlags::READ)
        .run(inside::lpos),
        row("lset", 4, "key index item", "Replaces the item at an index.")
            .stores(KeyFlags::CHANGE)
            .run(inside::lset),
        row("linsert", 5, "key BEFORE | AFTER pivot item", "Adds an item beside another.")
            .stores(KeyFlags::ADD)
            .run(inside::linsert),
        row("lrem", 4, "key count item", "Removes items by value.")
            .writes(KeyFlags::SHRINK)
            .run(inside::lrem),
        row("ltrim", 4, "key start stop", "Keeps only the items between two indexes.")
            .writes(KeyFlags::SHRINK)
            .run(inside::ltrim),
    ]
}

#[cfg(test)]
mod tests {
    use crate::testing::{Session, check};

    #[test]
    fn a_list_goes_with_its_last_item() {
        check("RPUSH l a b c => 3\nLPOP l 2 => [a, b]\nRPOP l => c\nEXISTS l => 0\nLPOP l => nil");
    }

    #[test]
    fn a_move_to_the_wrong_type_loses_nothing() {
        let wrong = "-WRONGTYPE Operation against a key holding the wrong kind of value";
        check(&format!("RPUSH l a\nSET s x\nLMOVE l s LEFT LEFT => {wrong}\nLRANGE l 0 -1 => [a]"));
    }

    #[test]
    fn rotating_a_list_of_one_keeps_its_expiry() {
        check("RPUSH l a\nEXPIRE l 100\nRPOPLPUSH l l => a\nTTL l => 100");
    }

    #[test]
    fn a_served_blocking_pop_replicates_as_a_plain_one() {
        let mut session = Session::new();
        session.check(
            "BLPOP a b 0 => blocked\nRPUSH b 1 2 3\nBLMPOP 0 2 a b RIGHT COUNT 9 => [b, [3, 2, 1]]",
        );
        assert_eq!(session.replicated, ["RPOP b 3"]);
    }
}
