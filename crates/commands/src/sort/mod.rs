//! `SORT`.

mod elements;
mod pattern;

use std::ops::Range;

use keyspace::{Collection, End, Entry, Item, List, ValueRef};
use resp_codec::bulk_len;

use self::elements::{Allowance, Elements, check_copied};
use self::pattern::Pattern;
use crate::replicate::replicate_key;
use crate::reply::reply_item;
use crate::{
    Arg, Args, Caller, Categories, Class, Command, Ctx, Cursor, Error, KeyFlags, KeySpec, Result,
    Spec, collection,
};

#[derive(Default)]
struct Options<'a> {
    by: Option<Pattern<'a>>,
    /// Some `BY` has no `*`, which asks for no sorting at all.
    keeps_order: bool,
    gets: Vec<Pattern<'a>>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    ReadOnly,
    MayStore,
}

const SYNTAX: &str = "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA] [STORE destination]";

pub(crate) fn commands() -> Vec<Command> {
    let categories =
        Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
    let read_only_syntax = SYNTAX.trim_end_matches(" [STORE destination]");
    vec![
        Spec::new("sort", -2, SYNTAX, "Sorts a list, a set or a sorted set.")
            .acl(categories)
            .stores(KeyFlags::READ)
            .keys(KeySpec::unknown(KeyFlags::READ))
            .keys(KeySpec::unknown(KeyFlags::REPLACE))
            .find_keys_with(find_keys)
            .run(|ctx, args| sort(ctx, args, Access::MayStore)),
        Spec::new("sort_ro", -2, read_only_syntax, "SORT, as a replica can run it.")
            .acl(categories)
            .reads(KeyFlags::READ)
            .keys(KeySpec::unknown(KeyFlags::READ))
            .run(|ctx, args| sort(ctx, args, Access::ReadOnly)),
    ]
}

/// The last `STORE` counts. The value of another option may be spelt like it.
fn find_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    let mut index = 2;
    let mut destination = None;
    while let Some(option) = args.get(index) {
        if option.is("STORE") && index + 1 < args.len() {
            destination = Some((index + 1, KeyFlags::REPLACE));
        }
        let value_count = match option.to_ascii_lowercase().as_slice() {
            b"limit" => 2,
            b"by" | b"get" | b"store" => 1,
            _ => 0,
        };
        index += 1 + value_count;
    }
    [(1, KeyFlags::READ)].into_iter().chain(destination).collect()
}

fn sort(ctx: &mut Ctx<'_>, args: Args<'_>, access: Access) -> Result {
    let mut options = Options::parse(&args[2..], access, ctx.caller)?;
    let value = ctx.db.read(args[1]).map(Entry::value);
    // A set's own order differs between copies of the data, so it must not reach the data.
    let may_reach_data = options.destination.is_some() || ctx.caller.is_script;
    if options.keeps_order && may_reach_data && matches!(value, Some(ValueRef::Set(_))) {
        options.keeps_order = false;
        options.is_alphabetic = true;
        options.by = None;
    }
    let mut elements = Elements::copy(value, &options)?;
    if !options.keeps_order {
        elements.check_lookups(options.by.as_slice(), ctx.caller)?;
        elements.weigh(&mut ctx.db, &options, ctx.caller)?;
        elements.sort(&options);
    }
    elements.check_lookups(&options.gets, ctx.caller)?;
    match options.destination {
        Some(destination) => store(ctx, destination, &elements, &options),
        None => {
            reply(ctx, &elements, &options);
            Ok(())
        }
    }
}

fn reply(ctx: &mut Ctx<'_>, elements: &Elements, options: &Options<'_>) {
    let patterns = options.outputs();
    let start = ctx.reply.len();
    ctx.reply.array(elements.len() * patterns.len());
    let mut allowance = Allowance::new(&options.gets, ctx.caller);
    let mut scratch = Vec::new();
    for element in elements.iter() {
        for pattern in patterns {
            let found = pattern.read(&mut ctx.db, element, &mut scratch);
            reply_item(ctx.reply, found);
            if allowance.is_used_up_by(found) {
                let cost = |len| if len == 0 { 0 } else { bulk_len(len) };
                let whole_len = elements.measure(&ctx.db, patterns, cost);
                if !ctx.reply.admits(whole_len.saturating_sub(ctx.reply.len() - start)) {
                    return;
                }
            }
        }
    }
}

fn store(
    ctx: &mut Ctx<'_>,
    destination: &[u8],
    elements: &Elements,
    options: &Options<'_>,
) -> Result {
    let patterns = options.outputs();
    let mut list = List::new();
    let mut allowance = Allowance::new(&options.gets, ctx.caller);
    let mut scratch = Vec::new();
    for element in elements.iter() {
        for pattern in patterns {
            let found = pattern.read(&mut ctx.db, element, &mut scratch);
            list.push(End::Back, found.unwrap_or(Item::Bytes(b"")), &ctx.settings.limits);
            if allowance.is_used_up_by(found) {
                check_copied(elements.measure(&ctx.db, patterns, |len| len + 1))?;
            }
        }
    }
    // A field that is due is hidden here, and a replay would still see it.
    let depends_on_time = ctx.db.has_expiring_hashes()
        && options.by.iter().chain(&options.gets).any(Pattern::may_name_field);
    collection::store(ctx, destination, list.into_value(), Class::LIST, "sortstore");
    if depends_on_time {
        replicate_key(ctx, destination);
    }
    Ok(())
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, access: Access, caller: Caller) -> Result<Self> {
        let mut options = Self::default();
        let mut args = Cursor::new(args);
        let denied = |option| {
            format!("ERR {option} option of SORT denied due to insufficient ACL permissions.")
        };
        while let Some(option) = args.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"asc" => options.is_descending = false,
                b"desc" => options.is_descending = true,
                b"alpha" => options.is_alphabetic = true,
                b"limit" if args.rest().len() >= 2 => {
                    options.limit = Some((args.value()?.integer()?, args.value()?.integer()?))
                }
                b"store" if access == Access::MayStore => options.destination = Some(args.value()?),
                b"by" => {
                    let text = args.value()?;
                    if !text.contains(&b'*') {
                        options.keeps_order = true;
                    } else if !caller.reads_all_keys {
                        return Err(denied("BY").into());
                    }
                    options.by = Some(Pattern::parse(text));
                }
                b"get" => {
                    let text = args.value()?;
                    if !caller.reads_all_keys {
                        return Err(denied("GET").into());
                    }
                    options.gets.push(Pattern::parse(text));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// What the result has for each element.
    fn outputs(&self) -> &[Pattern<'a>] {
        if self.gets.is_empty() { &[Pattern::ELEMENT] } else { &self.gets }
    }

    /// The places in the sorted order that are asked for.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..start + usize::try_from(count).unwrap_or(len).min(len - start)
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn weights_and_results_come_from_other_keys() {
        check(
            "RPUSH l a b c\nMSET w:a 3 w:b 1\nHSET h:b name Bea
             SORT l BY w:* GET # GET h:*->name LIMIT 0 2 => [c, nil, b, Bea]
             SORT l => -ERR One or more scores can't be converted into double
             SORT l BY nosort DESC LIMIT 1 5 STORE out => 2
             LRANGE out 0 -1 => [b, a]",
        );
    }

    #[test]
    fn patterns_are_held_to_the_whole_of_what_they_name() {
        let too_much = "-ERR The BY or GET patterns of SORT name over 512 MB of values";
        check(&format!(
            "SETRANGE w:a 1048575 x\nRPUSH l {}
             SORT l BY w:* ALPHA => {too_much}
             SORT l BY nosort GET w:* STORE out => {too_much}
             SORT l BY nosort LIMIT 0 20 GET w:* STORE out => 20",
            "a ".repeat(513)
        ));
    }
}
