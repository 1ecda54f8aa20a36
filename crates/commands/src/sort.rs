//! `SORT`.

use std::cmp::Ordering;
use std::ops::Range;

use keyspace::{Collection, End, Entry, Item, List, UnixMs, ValueRef};
use resp_codec::float::{parse_f64, parse_f64_lenient};
use resp_codec::{MAX_UNMEASURED_BYTES, bulk_len, c_text};

use crate::collection;
use crate::reply::reply_item;
use crate::{
    Arg, Args, Categories, Class, Command, Ctx, Cursor, Db, Error, KeyFlags, KeySpec, Result, Spec,
};

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

/// The elements, end to end. Looking up their weights may change the keyspace, so they are copies.
#[derive(Default)]
struct Elements {
    bytes: Vec<u8>,
    rows: Vec<Row>,
}

/// Many elements may name the same long value, so what patterns copy is not bounded by the data.
const MAX_COPIED_BYTES: usize = 512 << 20;
/// Patterns that name nothing copy nothing, and still take time.
const MAX_LOOKUPS: usize = 100_000_000;
/// Each lookup copies and hashes its pattern and its element. This takes as long as `MAX_LOOKUPS`.
const MAX_NAME_BYTES: usize = 8 << 30;
const TOO_MUCH: Error = Error::new("ERR The BY or GET patterns of SORT name over 512 MB of values");

struct Row {
    element: Range<usize>,
    score: f64,
    /// The text that it is sorted by. It may be missing.
    text: Option<Range<usize>>,
}

/// How much more may be copied before the whole is measured. That happens at most once.
struct Unmeasured(Option<usize>);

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
            .run(|ctx, args| sort(ctx, args, true)),
        Spec::new("sort_ro", -2, read_only_syntax, "SORT, as a replica can run it.")
            .acl(categories)
            .reads(KeyFlags::READ)
            .keys(KeySpec::unknown(KeyFlags::READ))
            .run(|ctx, args| sort(ctx, args, false)),
    ]
}

fn find_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    let mut index = 2;
    let mut destination = None;
    while let Some(option) = args.get(index) {
        if option.is("STORE") && index + 1 < args.len() {
            destination = Some((index + 1, KeyFlags::REPLACE));
        }
        index += if option.is("LIMIT") {
            3
        } else {
            1 + usize::from(["BY", "GET", "STORE"].iter().any(|word| option.is(word)))
        };
    }
    [(1, KeyFlags::READ)].into_iter().chain(destination).collect()
}

fn sort(ctx: &mut Ctx<'_>, args: Args<'_>, may_store: bool) -> Result {
    let mut options = Options::parse(&args[2..], may_store, ctx.caller.reads_all_keys)?;
    let value = ctx.db.read(args[1]).map(|entry| entry.value());
    // A set's own order differs between copies of the data, so it must not reach the data.
    if options.keeps_order
        && matches!(value, Some(ValueRef::Set(_)))
        && (options.destination.is_some() || ctx.caller.is_script)
    {
        (options.keeps_order, options.is_alphabetic, options.by) = (false, true, None);
    }
    let mut elements = Elements::copy(value, &options)?;
    let is_limited = !ctx.caller.is_replayed;
    if !options.keeps_order {
        if is_limited {
            elements.check_lookups(options.by.as_slice())?;
        }
        elements.weigh(&mut ctx.db, &options, is_limited)?;
        elements.sort(&options);
    }
    if is_limited {
        elements.check_lookups(&options.gets)?;
    }
    let gets = if options.gets.is_empty() { &[&b"#"[..]] } else { options.gets.as_slice() };
    let mut stored = List::new();
    let mut key = Vec::new();
    let reply_start = ctx.reply.len();
    if options.destination.is_none() {
        ctx.reply.array(elements.rows.len() * gets.len());
    }
    let mut unmeasured = Unmeasured::new(is_limited && !options.gets.is_empty());
    for row in &elements.rows {
        for pattern in gets {
            let found =
                look_up(&mut ctx.db, pattern, &elements.bytes[row.element.clone()], &mut key);
            let is_due = unmeasured.add(found);
            match options.destination {
                Some(_) => {
                    stored.push(End::Back, found.unwrap_or(Item::Bytes(b"")), &ctx.settings.limits)
                }
                None => reply_item(ctx.reply, found),
            }
            if !is_due {
                continue;
            }
            if options.destination.is_some() {
                if elements.measure(&ctx.db, gets, |len| len + 1) > MAX_COPIED_BYTES {
                    return Err(TOO_MUCH);
                }
            } else {
                let len =
                    elements.measure(&ctx.db, gets, |len| if len == 0 { 0 } else { bulk_len(len) });
                if !ctx.reply.admits(len.saturating_sub(ctx.reply.len() - reply_start)) {
                    return Ok(());
                }
            }
        }
    }
    if let Some(destination) = options.destination {
        // A field that is due is hidden here, and a replay would still see it.
        let names_field = |pattern: &&[u8]| memchr::memmem::find(pattern, b"->").is_some();
        let depends_on_time =
            ctx.db.has_expiring_hashes() && options.by.iter().chain(&options.gets).any(names_field);

        collection::store(ctx, destination, stored.into_value(), Class::LIST, "sortstore");
        if depends_on_time {
            crate::replicate::replicate_key(ctx, destination);
        }
    }
    Ok(())
}

/// What a pattern such as `#`, `weight:*` or `record:*->field` names for an element. `key` is
/// scratch space.
fn look_up<'a>(
    db: &'a mut Db<'_>,
    pattern: &[u8],
    element: &'a [u8],
    key: &mut Vec<u8>,
) -> Option<Item<'a>> {
    if pattern == b"#" {
        return Some(Item::Bytes(element));
    }
    let field = spell_key(pattern, element, key)?;
    let now = db.field_time();
    value_in(db.read(key.as_slice())?, field, now)
}

/// The same, without counting as a read.
fn peek<'a>(
    db: &'a Db<'_>,
    pattern: &[u8],
    element: &'a [u8],
    key: &mut Vec<u8>,
) -> Option<Item<'a>> {
    if pattern == b"#" {
        return Some(Item::Bytes(element));
    }
    let field = spell_key(pattern, element, key)?;
    value_in(db.peek(key.as_slice())?, field, db.field_time())
}

/// Puts the key that a pattern names in `key`, and returns its field, if it has one.
fn spell_key<'p>(pattern: &'p [u8], element: &[u8], key: &mut Vec<u8>) -> Option<Option<&'p [u8]>> {
    let star = memchr::memchr(b'*', pattern)?;
    let prefix = &pattern[..star];
    let rest = &pattern[star + 1..];
    let arrow = memchr::memmem::find(rest, b"->").filter(|&arrow| arrow + 2 < rest.len());
    key.clear();
    [prefix, element, &rest[..arrow.unwrap_or(rest.len())]]
        .iter()
        .for_each(|part| key.extend_from_slice(part));
    Some(arrow.map(|arrow| &rest[arrow + 2..]))
}

fn value_in<'a>(entry: &'a Entry, field: Option<&[u8]>, now: UnixMs) -> Option<Item<'a>> {
    match (entry.value(), field) {
        (ValueRef::String(string), None) => Some(Item::Bytes(string)),
        (ValueRef::Hash(hash), Some(field)) => hash.get_at(field, now),
        _ => None,
    }
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, may_store: bool, reads_all_keys: bool) -> Result<Self> {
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
                b"store" if may_store => options.destination = Some(args.value()?),
                b"by" => match *options.by.insert(args.value()?) {
                    pattern if !pattern.contains(&b'*') => options.keeps_order = true,
                    _ if !reads_all_keys => return Err(denied("BY").into()),
                    _ => {}
                },
                b"get" if !reads_all_keys && !args.is_empty() => return Err(denied("GET").into()),
                b"get" => options.gets.push(args.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// The places in the sorted order that are asked for.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..start + usize::try_from(count).unwrap_or(len).min(len - start)
    }
}

impl Elements {
    /// If they are not to be sorted, only those that are asked for, in order.
    fn copy(value: Option<ValueRef<'_>>, options: &Options<'_>) -> Result<Self> {
        let mut elements = Self::default();
        let is_reversed = options.keeps_order && options.is_descending;
        let window = |len| if options.keeps_order { options.window(len) } else { 0..len };
        let mirrored = |len: usize| len - window(len).end..len - window(len).start;
        let add = |item: Item<'_>| {
            let element = append(&mut elements.bytes, item);
            elements.rows.push(Row { text: Some(element.clone()), element, score: 0.0 });
        };
        match value {
            None => {}
            Some(ValueRef::List(list)) if is_reversed => {
                list.range(mirrored(list.len())).rev().for_each(add)
            }
            Some(ValueRef::List(list)) => list.range(window(list.len())).for_each(add),
            Some(ValueRef::SortedSet(set)) if is_reversed => {
                set.members(mirrored(set.len())).rev().for_each(add)
            }
            Some(ValueRef::SortedSet(set)) => set.members(window(set.len())).for_each(add),
            Some(ValueRef::Set(set)) => {
                set.iter().take(window(set.len()).end).skip(window(set.len()).start).for_each(add)
            }
            Some(_) => return Err(Error::WRONG_TYPE),
        }
        Ok(elements)
    }

    fn check_lookups(&self, patterns: Args<'_>) -> Result {
        if patterns.len() > 1 && self.rows.len().saturating_mul(patterns.len()) > MAX_LOOKUPS {
            return Err(Error::new("ERR The GET patterns of SORT name over 100 million values"));
        }
        let element_bytes: usize = self.rows.iter().map(|row| row.element.len()).sum();
        let pattern_bytes: usize = patterns.iter().map(|pattern| pattern.len()).sum();
        let copies = pattern_bytes.saturating_mul(self.rows.len());
        if copies.saturating_add(element_bytes.saturating_mul(patterns.len())) > MAX_NAME_BYTES {
            return Err(Error::new("ERR The BY or GET patterns of SORT make over 8 GB of names"));
        }
        Ok(())
    }

    /// The sum of `cost` over the lengths of all the values that `patterns` name.
    fn measure(&self, db: &Db<'_>, patterns: Args<'_>, cost: fn(usize) -> usize) -> usize {
        let mut key = Vec::new();
        let mut total = 0;
        for row in &self.rows {
            for pattern in patterns {
                let found = peek(db, pattern, &self.bytes[row.element.clone()], &mut key);
                total += cost(found.map_or(0, |item| item.text().len()));
            }
        }
        total
    }

    fn weigh(&mut self, db: &mut Db<'_>, options: &Options<'_>, is_limited: bool) -> Result {
        let mut unmeasured = Unmeasured::new(is_limited);
        let mut key = Vec::new();
        let mut element = Vec::new();
        let mut are_numbers = true;
        for index in 0..self.rows.len() {
            if let Some(pattern) = options.by {
                self.bytes[self.rows[index].element.clone()].clone_into(&mut element);
                let weight = look_up(db, pattern, &element, &mut key);
                let is_due = unmeasured.add(weight);
                self.rows[index].text = weight.map(|weight| append(&mut self.bytes, weight));
                if is_due && self.measure(db, &[pattern], |len| len) > MAX_COPIED_BYTES {
                    return Err(TOO_MUCH);
                }
            }
            let row = &mut self.rows[index];
            if let Some(text) = row.text.clone().filter(|_| !options.is_alphabetic) {
                let score = parse_weight(&self.bytes[text]);
                are_numbers &= score.is_some();
                row.score = score.unwrap_or(0.0);
            }
        }
        if are_numbers {
            Ok(())
        } else {
            Err(Error::new("ERR One or more scores can't be converted into double"))
        }
    }

    /// Sorts no more than it must to find the rows that are asked for, and keeps only those.
    fn sort(&mut self, options: &Options<'_>) {
        let text = |range: &Range<usize>| &self.bytes[range.clone()];
        let compare = |one: &Row, other: &Row| {
            let by_weight = match options.is_alphabetic {
                true => one.text.as_ref().map(text).cmp(&other.text.as_ref().map(text)),
                false => one.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal),
            };
            let order = by_weight.then_with(|| text(&one.element).cmp(text(&other.element)));
            if options.is_descending { order.reverse() } else { order }
        };
        let window = options.window(self.rows.len());
        if window.end < self.rows.len() {
            self.rows.select_nth_unstable_by(window.end, compare);
            self.rows.truncate(window.end);
        }
        self.rows.sort_unstable_by(compare);
        self.rows.drain(..window.start);
    }
}

impl Unmeasured {
    fn new(is_limited: bool) -> Self {
        Self(is_limited.then_some(MAX_UNMEASURED_BYTES))
    }

    /// Counts a copy, and returns whether it is time to measure.
    fn add(&mut self, copied: Option<Item<'_>>) -> bool {
        let Some(left) = self.0 else { return false };
        self.0 = left.checked_sub(1 + copied.map_or(0, |item| item.text().len()));
        self.0.is_none()
    }
}

fn append(bytes: &mut Vec<u8>, item: Item<'_>) -> Range<usize> {
    let start = bytes.len();
    bytes.extend_from_slice(&item.text());
    start..bytes.len()
}

/// Spelled as loosely as a range's bound, but it must be within the range of a double.
fn parse_weight(text: &[u8]) -> Option<f64> {
    let weight = parse_f64_lenient(text).filter(|weight| !weight.is_subnormal())?;
    let number = c_text::trim_start(c_text::until_nul(text));
    if weight.is_normal() || number.is_empty() { Some(weight) } else { parse_f64(number) }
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
