//! Storing whole strings.

use keyspace::{Location, UnixMs};

use super::condition::Condition;
use crate::expiry::TimeFormat;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, KeyFlags, Result};

#[derive(Default)]
struct SetOptions<'a> {
    only_if_missing: bool,
    only_if_present: bool,
    returns_old: bool,
    keeps_expiry: bool,
    condition: Option<Condition<'a>>,
    time: Option<(TimeFormat, &'a [u8])>,
}

pub(super) fn set(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let value = args[2];
    if args.len() > 3 {
        return set_with_options(ctx, args);
    }
    let found = ctx.db.find(key);
    store(ctx, key, found, value, None);
    ctx.reply.ok();
    Ok(())
}

/// `SET` needs permission to read its key only if it has the `GET` option.
pub(super) fn find_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    let reads = args[3..].iter().any(|option| option.is("GET"));
    vec![(1, if reads { KeyFlags::REVISE } else { KeyFlags::REPLACE })]
}

pub(super) fn setnx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let value = args[2];
    let is_new = ctx.db.find(key).is_none();
    if is_new {
        store(ctx, key, None, value, None);
    }
    ctx.reply.integer(is_new.into());
    Ok(())
}

pub(super) fn setex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_expiring(ctx, args, TimeFormat::Secs, "setex")
}

pub(super) fn psetex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    set_expiring(ctx, args, TimeFormat::Ms, "psetex")
}

pub(super) fn getset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let value = args[2];
    let found = reply_with_old(ctx, key)?;
    store(ctx, key, found, value, None);
    ctx.effects.replicate(&[b"SET", key, value]);
    Ok(())
}

pub(super) fn mset(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    store_pairs(ctx, pairs(args, "mset")?);
    ctx.reply.ok();
    Ok(())
}

pub(super) fn msetnx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let pairs = pairs(args, "msetnx")?;
    let mut all_are_new = true;
    ctx.db.for_each_prefetched(pairs, 2, |db, key, _| {
        all_are_new = all_are_new && db.find(key).is_none();
    });
    if all_are_new {
        store_pairs(ctx, pairs);
    }
    ctx.reply.integer(all_are_new.into());
    Ok(())
}

pub(super) fn msetex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let count =
        args[1].integer_or(1..=i32::MAX.into(), "ERR invalid numkeys value or out of range");
    let (pairs, options) = args[2..].split_at_checked(2 * count? as usize).ok_or(Error::SYNTAX)?;
    let options = SetOptions::parse(options)?;
    if options.returns_old || options.condition.is_some() {
        return Err(Error::SYNTAX);
    }
    let expiry = options.expiry(ctx.db.now(), "msetex")?;
    let mut keys = pairs.iter().step_by(2);
    let is_allowed = keys.all(|&key| options.allows(ctx.db.find(key).is_some()));
    if is_allowed {
        for &[key, value] in pairs.as_chunks().0 {
            let found = ctx.db.find(key);
            options.store(ctx, key, found, value, expiry);
        }
    }
    ctx.reply.integer(is_allowed.into());
    Ok(())
}

fn set_with_options(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let value = args[2];
    let options = SetOptions::parse(&args[3..])?;
    let expiry = options.expiry(ctx.db.now(), "set")?;

    let found = if options.returns_old { reply_with_old(ctx, key)? } else { ctx.db.find(key) };
    let meets_condition = match options.condition {
        Some(condition) => {
            condition.holds_for(found.map(|at| ctx.db.string_at(at)).transpose()?)?
        }
        None => true,
    };
    let is_allowed = meets_condition && options.allows(found.is_some());
    match (options.returns_old, is_allowed) {
        (true, _) => {}
        (false, false) => ctx.reply.null(),
        (false, true) => ctx.reply.ok(),
    }
    if !is_allowed {
        return Ok(());
    }

    let is_relative = options.time.is_some_and(|(format, _)| format != TimeFormat::UnixMs);
    if is_relative || options.returns_old || options.condition.is_some() {
        options.store(ctx, key, found, value, expiry);
        return Ok(());
    }
    // The request replicates as itself.
    store(ctx, key, found, value, expiry.or(options.kept_expiry(ctx, found)));
    if expiry.is_some() {
        ctx.effects.notify(key, Class::GENERIC, "expire");
    }
    Ok(())
}

fn set_expiring(ctx: &mut Ctx<'_>, args: Args<'_>, format: TimeFormat, name: &str) -> Result {
    let key = args[1];
    let value = args[3];
    let expiry = format.parse_positive(args[2], ctx.db.now(), name)?;
    let found = ctx.db.find(key);
    store_expiring(ctx, key, found, value, expiry);
    ctx.reply.ok();
    Ok(())
}

fn reply_with_old(ctx: &mut Ctx<'_>, key: &[u8]) -> Result<Option<Location>> {
    let found = ctx.db.find_and_read(key);
    ctx.reply.bulk_or_null(found.map(|at| ctx.db.string_at(at)).transpose()?);
    Ok(found)
}

#[inline]
fn store(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    found: Option<Location>,
    value: &[u8],
    expiry: Option<UnixMs>,
) {
    ctx.db.announce_overwrite(found, "string");
    ctx.db.set_string(key, found, value, expiry);
    ctx.effects.wrote(key, Class::STRING, "set");
}

/// Replicates the expiry as a moment, so that every copy has the same one however late it hears.
fn store_expiring(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    found: Option<Location>,
    value: &[u8],
    expiry: UnixMs,
) {
    store(ctx, key, found, value, Some(expiry));
    ctx.effects.notify(key, Class::GENERIC, "expire");
    let mut digits = itoa::Buffer::new();
    ctx.effects.replicate(&[b"SET", key, value, b"PXAT", digits.format(expiry.0).as_bytes()]);
}

fn pairs<'a>(args: Args<'a>, name: &str) -> Result<Args<'a>> {
    Some(&args[1..]).filter(|pairs| pairs.len() % 2 == 0).ok_or_else(|| Error::wrong_arity(name))
}

fn store_pairs(ctx: &mut Ctx<'_>, pairs: Args<'_>) {
    ctx.db.for_each_prefetched(pairs, 2, |db, key, pair| {
        let found = db.find(key);
        db.announce_overwrite(found, "string");
        db.set_string(key, found, pair[1], None);
        ctx.effects.wrote(pair[0], Class::STRING, "set");
    });
}

impl<'a> SetOptions<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut options = Self::default();
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            if option.is("NX") {
                options.only_if_missing = true;
            } else if option.is("XX") {
                options.only_if_present = true;
            } else if option.is("GET") {
                options.returns_old = true;
            } else if option.is("KEEPTTL") {
                options.keeps_expiry = true;
            } else if let Some(condition) =
                args.rest().first().and_then(|it| Condition::parse(option, it))
            {
                args.next();
                let earlier = options.condition.replace(condition);
                if earlier.is_some_and(|earlier| !earlier.is_same_kind(condition)) {
                    return Err(Error::SYNTAX);
                }
            } else {
                options.time = Some(TimeFormat::parse_option(option, &mut args, options.time)?);
            }
        }
        let conditions =
            [options.only_if_missing, options.only_if_present, options.condition.is_some()];
        let conflicts = conditions.into_iter().filter(|&is_given| is_given).count() > 1
            || (options.keeps_expiry && options.time.is_some());
        if conflicts { Err(Error::SYNTAX) } else { Ok(options) }
    }

    fn expiry(&self, now: UnixMs, command: &str) -> Result<Option<UnixMs>> {
        self.time.map(|(format, time)| format.parse_positive(time, now, command)).transpose()
    }

    fn allows(&self, exists: bool) -> bool {
        if exists { !self.only_if_missing } else { !self.only_if_present }
    }

    fn kept_expiry(&self, ctx: &Ctx<'_>, found: Option<Location>) -> Option<UnixMs> {
        found.filter(|_| self.keeps_expiry).and_then(|at| ctx.db.entry(at).expiry())
    }

    /// Replicates as a `SET` that every peer has, and that no longer depends on anything.
    fn store(
        &self,
        ctx: &mut Ctx<'_>,
        key: &[u8],
        found: Option<Location>,
        value: &[u8],
        expiry: Option<UnixMs>,
    ) {
        if let Some(expiry) = expiry {
            return store_expiring(ctx, key, found, value, expiry);
        }
        store(ctx, key, found, value, self.kept_expiry(ctx, found));
        if self.keeps_expiry {
            ctx.effects.replicate(&[b"SET", key, value, b"KEEPTTL"]);
        } else {
            ctx.effects.replicate(&[b"SET", key, value]);
        }
    }
}
