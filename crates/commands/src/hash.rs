//! Hashes.

use keyspace::{Hash, Item};

use crate::collection::{Draw, Removal, reply_item, report_removal};
use crate::extended::Extended;
use crate::scan::scan_collection;
use crate::spec::tips;
use crate::{Arg, Args, Categories, Class, Command, Ctx, Error, KeyFlags, Result, Spec};

pub(crate) fn commands() -> Vec<Command> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).acl(Categories::HASH)
    };
    let whole = |name, summary| {
        row(name, 2, "key", summary).reads(KeyFlags::READ).tips(&[tips::NONDETERMINISTIC_ORDER])
    };
    let pairs = "key field value [field value ...]";
    let fields = "key field [field ...]";
    vec![
        row("hset", -4, pairs, "Sets fields, and counts the new ones.")
            .stores(KeyFlags::CHANGE)
            .fast()
            .run(hset),
        row("hmset", -4, pairs, "HSET, answering OK.").stores(KeyFlags::CHANGE).fast().run(hmset),
        row("hsetnx", 4, "key field value", "Sets a field, unless it exists.")
            .stores(KeyFlags::ADD)
            .fast()
            .run(hsetnx),
        row("hincrby", 4, "key field amount", "Adds to an integer field.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(hincrby),
        row("hincrbyfloat", 4, "key field amount", "Adds to a field that may have a fraction.")
            .stores(KeyFlags::REVISE)
            .fast()
            .run(hincrbyfloat),
        row("hdel", -3, fields, "Removes fields.").shrinks(KeyFlags::SHRINK).fast().run(hdel),
        row("hget", 3, "key field", "Returns a field's value.")
            .reads(KeyFlags::READ)
            .fast()
            .run(hget),
        row("hmget", -3, fields, "Returns several fields' values.")
            .reads(KeyFlags::READ)
            .fast()
            .run(hmget),
        row("hexists", 3, "key field", "Says whether a field exists.")
            .reads(KeyFlags::RO)
            .fast()
            .run(hexists),
        row("hstrlen", 3, "key field", "Counts the bytes of a field's value.")
            .reads(KeyFlags::RO)
            .fast()
            .run(hstrlen),
        row("hlen", 2, "key", "Counts a hash's fields.").reads(KeyFlags::RO).fast().run(hlen),
        whole("hgetall", "Returns every field with its value.").run(hgetall),
        whole("hkeys", "Returns every field.")
            .run(|ctx, args| list(ctx, args[1], |(field, _)| field)),
        whole("hvals", "Returns every value.")
            .run(|ctx, args| list(ctx, args[1], |(_, value)| value)),
        row("hrandfield", -2, "key [count [WITHVALUES]]", "Picks fields at random.")
            .reads(KeyFlags::READ)
            .tips(&[tips::NONDETERMINISTIC])
            .run(hrandfield),
        row(
            "hscan",
            -3,
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Lists the fields a few at a time.",
        )
        .reads(KeyFlags::READ)
        .tips(&[tips::NONDETERMINISTIC])
        .run(hscan),
    ]
}

fn hset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_pairs(ctx, args, "hset").map(|added| ctx.reply.count(added))
}

fn hmset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_pairs(ctx, args, "hmset").map(|_| ctx.reply.ok())
}

/// Returns how many fields are new.
#[inline]
fn set_pairs(ctx: &mut Ctx<'_>, args: Args<'_>, name: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::wrong_arity(name)) };
    let hash = ctx.db.write_or_create(args[1], Hash::new)?;
    let limits = &ctx.settings.limits;
    hash.prepare_for(pairs.len(), limits);
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value, limits)).count();
    ctx.effects.add_changes(pairs.len() - 1);
    ctx.effects.wrote(args[1], Class::HASH, "hset");
    Ok(added)
}

fn hsetnx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    if field_for_write(ctx, args)?.is_some() {
        ctx.reply.count(0);
        return Ok(());
    }
    hset(ctx, args)
}

fn hincrby(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let amount = args[3].integer()?;
    let old = field_for_write(ctx, args)?.map_or(Some(0), Item::as_int);
    let sum = old.ok_or(Error::new("ERR hash value is not an integer"))?.checked_add(amount);
    let sum = sum.ok_or(Error::new("ERR increment or decrement would overflow"))?;
    set_field(ctx, args, itoa::Buffer::new().format(sum), "hincrby")?;
    ctx.reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let amount = Extended::parse(args[3]).ok_or(Error::NOT_A_FLOAT)?;
    if !amount.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let old = field_for_write(ctx, args)?
        .map_or(Some(Extended::ZERO), |value| Extended::parse(&value.text()));
    let sum = old.ok_or(Error::new("ERR hash value is not a float"))?.checked_add(amount);
    let sum = sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_string();
    set_field(ctx, args, &sum, "hincrbyfloat")?;
    ctx.effects.replicate(&[b"HSET", args[1], args[2], sum.as_bytes()]);
    ctx.reply.bulk(sum);
    Ok(())
}

fn field_for_write<'a>(ctx: &'a mut Ctx<'_>, args: Args<'_>) -> Result<Option<Item<'a>>> {
    Ok(ctx.db.write_as::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])))
}

fn set_field(ctx: &mut Ctx<'_>, args: Args<'_>, value: &str, event: &'static str) -> Result {
    ctx.db.write_or_create(args[1], Hash::new)?.insert(
        args[2],
        value.as_bytes(),
        &ctx.settings.limits,
    );
    ctx.effects.wrote(args[1], Class::HASH, event);
    Ok(())
}

fn hdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (count, is_empty) = match ctx.db.write_as::<Hash>(args[1])? {
        Some(hash) => {
            (args[2..].iter().filter(|field| hash.remove(field)).count(), hash.is_empty())
        }
        None => (0, true),
    };
    if count > 0 {
        report_removal(
            ctx,
            args[1],
            Removal { class: Class::HASH, event: "hdel", count, is_empty },
        );
    }
    ctx.reply.count(count);
    Ok(())
}

fn hget(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    reply_item(ctx.reply, ctx.db.read_as::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn hmget(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    ctx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|field| reply_item(ctx.reply, hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let value = ctx.db.read_as::<Hash>(args[1])?.and_then(|hash| hash.get(args[2]));
    ctx.reply.integer(value.is_some().into());
    Ok(())
}

fn hstrlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let value = ctx.db.read_as::<Hash>(args[1])?.and_then(|hash| hash.get(args[2]));
    ctx.reply.count(value.map_or(0, |value| value.text().len()));
    Ok(())
}

fn hlen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_as::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let hash = ctx.db.read_as::<Hash>(args[1])?;
    ctx.reply.map(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| {
        field.reply(ctx.reply);
        value.reply(ctx.reply);
    });
    Ok(())
}

fn list(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    part: for<'a> fn((Item<'a>, Item<'a>)) -> Item<'a>,
) -> Result {
    let hash = ctx.db.read_as::<Hash>(key)?;
    ctx.reply.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|pair| part(pair).reply(ctx.reply));
    Ok(())
}

fn hrandfield(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let draw = (args.len() > 2).then(|| Draw::parse(&args[2..], "WITHVALUES")).transpose()?;
    match (draw, ctx.db.read_as::<Hash>(args[1])?) {
        (None, hash) => reply_item(
            ctx.reply,
            hash.and_then(|hash| hash.random(ctx.rng)).map(|(field, _)| field),
        ),
        (Some(_), None) => ctx.reply.array(0),
        (Some(draw), Some(hash)) => {
            draw.reply(
                (ctx.reply, ctx.rng),
                (hash.len(), hash.iter()),
                |rng| hash.random(rng),
                |reply, value| value.reply(reply),
            )?;
        }
    }
    Ok(())
}

fn hscan(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    scan_collection(ctx, args, "hash", |hash: &Hash, cursor, visit| {
        hash.scan(cursor, |(field, value)| visit(&field.text(), Some(&value.text())))
    })
}

#[cfg(test)]
mod tests {
    use crate::testing::{Session, check};

    #[test]
    fn a_refused_increment_creates_nothing() {
        check("HINCRBYFLOAT h f inf => -ERR value is NaN or Infinity\nEXISTS h => 0");
    }

    #[test]
    fn a_float_increment_replicates_as_its_result() {
        let mut session = Session::new();
        session.check("HINCRBYFLOAT h f 0.1\nHINCRBYFLOAT h f 0.2 => 0.3");
        assert_eq!(session.replicated, ["HSET h f 0.3"]);
    }

    #[test]
    fn a_draw_without_end_is_refused() {
        check(
            "HSET h f v\nHRANDFIELD h -2 => [f, f]\nHRANDFIELD h -9000000000 => -ERR value is out of range",
        );
    }
}
