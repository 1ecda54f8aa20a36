//! Reaching into a list by index or by value.

use keyspace::{End, Item, List};

use crate::collection::{
    self, Removal, parse_limit, parse_signed_count, report_removal, resolve_range,
};
use crate::reply::reply_item;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, Result};

pub(super) fn llen(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(ctx.db.read_as::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

pub(super) fn lindex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let item = match ctx.db.read_as::<List>(args[1])? {
        Some(list) => resolve_index(args[2], list)?.and_then(|index| list.get(index)),
        None => None,
    };
    reply_item(ctx.reply, item);
    Ok(())
}

pub(super) fn lrange(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let start = args[2].integer()?;
    let stop = args[3].integer()?;
    let list = ctx.db.read_as::<List>(args[1])?;
    let indexes = resolve_range(start, stop, list.map_or(0, List::len));
    ctx.reply.array(indexes.len());
    if let Some(list) = list {
        list.range(indexes).for_each(|item| item.reply(ctx.reply));
    }
    Ok(())
}

pub(super) fn lpos(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let search = Search::parse(&args[3..])?;
    let list = ctx.db.read_as::<List>(args[1])?;
    let found = list.map_or_else(Vec::new, |list| search.find(list, args[2].into()));
    match search.count {
        Some(_) => ctx.reply.array(found.len()),
        None if found.is_empty() => ctx.reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| ctx.reply.count(index));
    Ok(())
}

pub(super) fn lset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let list = ctx.db.write_as::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = resolve_index(args[2], list)?;
    list.prepare_for(args[3].into(), &ctx.settings.limits);
    let index = index.ok_or(Error::new("ERR index out of range"))?;
    list.set(index, args[3].into(), &ctx.settings.limits);
    ctx.effects.wrote(args[1], Class::LIST, "lset");
    ctx.reply.ok();
    Ok(())
}

pub(super) fn linsert(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let is_after = args[2].is("AFTER");
    if !is_after && !args[2].is("BEFORE") {
        return Err(Error::SYNTAX);
    }
    let Some(list) = ctx.db.write_as::<List>(key)? else {
        ctx.reply.count(0);
        return Ok(());
    };
    list.prepare_for(args[4].into(), &ctx.settings.limits);
    let Some(pivot) = list.iter().position(|item| item == args[3].into()) else {
        ctx.reply.integer(-1);
        return Ok(());
    };
    list.insert(pivot + usize::from(is_after), args[4].into(), &ctx.settings.limits);
    ctx.reply.count(list.len());
    ctx.effects.wrote(key, Class::LIST, "linsert");
    Ok(())
}

pub(super) fn lrem(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let limit = parse_signed_count(args[2])?;
    let from = if limit < 0 { End::Back } else { End::Front };
    let limit = if limit == 0 { usize::MAX } else { limit.unsigned_abs() as usize };
    let (count, is_empty) = match ctx.db.write_as::<List>(args[1])? {
        Some(list) => {
            (list.remove_equal(args[3].into(), from, limit, &ctx.settings.limits), list.is_empty())
        }
        None => (0, true),
    };
    if count > 0 {
        report_removal(
            ctx,
            args[1],
            Removal { class: Class::LIST, event: "lrem", count, is_empty },
        );
    }
    ctx.reply.count(count);
    Ok(())
}

pub(super) fn ltrim(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let start = args[2].integer()?;
    let stop = args[3].integer()?;
    if let Some(at) = collection::find::<List>(ctx, args[1])? {
        let list = ctx.db.collection_mut::<List>(at)?;
        let len = list.len();
        let kept = resolve_range(start, stop, list.len());
        // A list that goes whole is freed with its key, in the background if it is large.
        if !kept.is_empty() {
            list.pop(End::Back, len - kept.end, &ctx.settings.limits);
            list.pop(End::Front, kept.start, &ctx.settings.limits);
        }
        let removal = Removal {
            class: Class::LIST,
            event: "ltrim",
            count: len - kept.len(),
            is_empty: kept.is_empty(),
        };
        report_removal(ctx, args[1], removal);
    }
    ctx.reply.ok();
    Ok(())
}

/// The options of `LPOS`.
struct Search {
    /// Which match comes first, counted from 1. A negative one counts from the back.
    rank: i64,
    /// With a count, the reply is an array.
    count: Option<usize>,
    /// How many items to look at.
    max_len: usize,
}

impl Search {
    fn parse(args: Args<'_>) -> Result<Self> {
        let mut search = Self { rank: 1, count: None, max_len: usize::MAX };
        let mut options = Cursor::new(args);
        while !options.is_empty() {
            if let Some(rank) = options.take_option("RANK") {
                search.rank = parse_signed_count(rank)?;
                if search.rank == 0 {
                    return Err(ZERO_RANK);
                }
            } else if let Some(count) = options.take_option("COUNT") {
                search.count = Some(parse_limit(count, "ERR COUNT can't be negative")?);
            } else if let Some(max_len) = options.take_option("MAXLEN") {
                search.max_len = parse_limit(max_len, "ERR MAXLEN can't be negative")?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(search)
    }

    /// The indexes of the matches that are asked for.
    fn find(&self, list: &List, wanted: Item<'_>) -> Vec<usize> {
        let indexes = 0..list.len();
        let items: Box<dyn Iterator<Item = _>> = if self.rank > 0 {
            Box::new(indexes.zip(list.iter()))
        } else {
            Box::new(indexes.rev().zip(list.iter().rev()))
        };
        let matches = items.take(self.max_len).filter(|&(_, item)| item == wanted);
        let skipped = self.rank.unsigned_abs() as usize - 1;
        matches.skip(skipped).take(self.count.unwrap_or(1)).map(|(index, _)| index).collect()
    }
}

const ZERO_RANK: Error = Error::new(
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
     negative to start from the end of the list",
);

fn resolve_index(index: &[u8], list: &List) -> Result<Option<usize>> {
    let index = index.integer()?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}
