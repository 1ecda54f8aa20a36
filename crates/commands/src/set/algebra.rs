//! Intersections, unions and differences of sets.

use keyspace::{Collection, Item, Limits, Set};
use platform::hash::HashSet;
use resp_codec::ReplyBuf;

use crate::collection::{self, Operation, lookup_cost, parse_key_count, parse_limit};
use crate::{Args, Class, Ctx, Cursor, Db, Error, Result};

pub(super) fn query(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Result {
    let sets = read_all(&mut ctx.db, &args[1..])?;
    // Building a set is quick only for integers, which it also puts in order.
    let has_text = |set: &&Set| set.iter().next().is_some_and(|member| member.as_int().is_none());
    match operation {
        Operation::Intersection => reply_set(ctx.reply, intersection(sets)),
        Operation::Union if sets.iter().flatten().any(has_text) => {
            let mut seen = HashSet::default();
            seen.reserve(sets.iter().flatten().map(|set| set.len()).max().unwrap_or(0));
            let members = sets.into_iter().flatten().flat_map(Set::iter);
            reply_set(ctx.reply, members.filter(|&member| seen.insert(member)));
        }
        Operation::Union | Operation::Difference => {
            let result = compute(sets, operation, &ctx.settings.limits);
            ctx.reply.set(result.len());
            result.iter().for_each(|member| member.reply(ctx.reply));
        }
    }
    Ok(())
}

pub(super) fn store(ctx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Result {
    let result = compute(read_all(&mut ctx.db, &args[2..])?, operation, &ctx.settings.limits);

    let event = match operation {
        Operation::Intersection => "sinterstore",
        Operation::Union => "sunionstore",
        Operation::Difference => "sdiffstore",
    };
    collection::store(ctx, args[1], result.into_value(), Class::SET, event);
    Ok(())
}

pub(super) fn sintercard(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let too_many = Error::new("ERR Number of keys can't be greater than number of args");
    let (keys, options) = args[2..].split_at_checked(parse_key_count(args[1])?).ok_or(too_many)?;
    let mut options = Cursor::new(options);
    let mut limit = usize::MAX;
    while let Some(value) = options.take_option("LIMIT") {
        limit = parse_limit(value, "ERR LIMIT can't be negative")?;
    }
    options.finish()?;
    let common = intersection(read_all(&mut ctx.db, keys)?);
    ctx.reply.count(common.take(limit).count());
    Ok(())
}

fn reply_set<'a>(reply: &mut ReplyBuf, members: impl Iterator<Item = Item<'a>>) {
    let header = reply.defer();
    let mut len = 0;
    for member in members {
        member.reply(reply);
        len += 1;
    }
    reply.fill_set(header, len);
}

fn read_all<'a>(db: &'a mut Db<'_>, keys: Args<'_>) -> Result<Vec<Option<&'a Set>>> {
    keys.iter().try_for_each(|&key| db.read_as::<Set>(key).map(drop))?;
    collection::operands(keys).into_iter().map(|key| db.peek_as(key)).collect()
}

fn compute(sets: Vec<Option<&Set>>, operation: Operation, limits: &Limits) -> Set {
    match operation {
        Operation::Intersection => collect(intersection(sets), limits),
        Operation::Union => collect(sets.into_iter().flatten().flat_map(Set::iter), limits),
        Operation::Difference => difference(&sets, limits),
    }
}

fn collect<'a>(members: impl Iterator<Item = Item<'a>>, limits: &Limits) -> Set {
    let mut set = Set::new();
    members.for_each(|member| _ = set.insert(member, limits));
    set
}

/// Probing each other set costs a lookup for each member of the first. Removing costs one for each
/// of theirs.
fn difference(sets: &[Option<&Set>], limits: &Limits) -> Set {
    let Some(first) = sets[0] else { return Set::new() };
    let others: Vec<_> = sets[1..].iter().flatten().collect();
    let removals: usize = others.iter().map(|set| set.len()).sum();
    let probes = lookup_cost(first.iter(), first.len(), 1 + others.len());
    if probes / 2 <= first.len() + removals {
        let is_only_in_first = |&member: &Item<'_>| !others.iter().any(|set| set.contains(member));
        return collect(first.iter().filter(is_only_in_first), limits);
    }
    let mut result = collect(first.iter(), limits);
    others.iter().flat_map(|set| set.iter()).for_each(|member| _ = result.remove(member));
    result
}

/// Walks the smallest set, so the cost does not depend on the larger ones.
fn intersection(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Item<'_>> {
    let mut sets: Vec<_> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().into_iter().flat_map(Set::iter);
    smallest.filter(move |&member| sets[1..].iter().all(|set| set.contains(member)))
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn a_union_names_a_number_once_however_each_set_stores_it() {
        let long = "x".repeat(100);
        check(&format!(
            "SADD numbers 2 1\nSADD compact a 1\nSADD table {long} 2\nSREM table {long}
             SUNION compact numbers table => [a, 1, 2]"
        ));
    }
}
