//! `XGROUP`.
//!
//! As in the peers, a change to a group does not count as a change to its key for `WATCH` or for
//! clients' caches.

use keyspace::stream::Group;
use keyspace::{Stream, StreamId};

use super::replicate::replicate_without_counters;
use super::{id, no_group};
use crate::{Arg, Args, Class, Ctx, Cursor, Db, Effects, Error, Result};

const NO_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

pub(super) fn create(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[2];
    let name = args[3];
    let options = Options::parse(args, Subcommand::Create)?;
    let last_id = ctx.db.write_as::<Stream>(key)?.map(|stream| stream.log.last_id());
    if last_id.is_none() && !options.make_stream {
        return Err(NO_KEY);
    }
    if args.len() > 8 {
        return Err(Error::subcommand_syntax(args));
    }
    let start = match args[4] {
        b"$" => last_id.unwrap_or(StreamId::MIN),
        arg => id::exact(arg)?,
    };

    let stream = ctx.db.write_or_create(key, Stream::default)?;
    if stream.groups.contains_key(name) {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    stream.groups.insert(name.into(), Group::new(start, options.entries_read));
    match last_id {
        None => ctx.effects.wrote(key, Class::STREAM, "xgroup-create"),
        Some(_) => report(ctx.effects, key, "xgroup-create"),
    }
    replicate_without_counters(ctx, &[&args[..5], &[b"MKSTREAM"]].concat());
    ctx.reply.ok();
    Ok(())
}

pub(super) fn set_id(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let options = Options::parse(args, Subcommand::SetId)?;
    let (last_id, group) = existing_group(&mut ctx.db, args)?;
    if args.len() > 7 {
        return Err(Error::subcommand_syntax(args));
    }
    group.last_id = match args[4] {
        b"$" => last_id,
        arg => id::exact_or_extreme(arg)?,
    };
    group.entries_read = options.entries_read;
    report(ctx.effects, args[2], "xgroup-setid");
    replicate_without_counters(ctx, &args[..5]);
    ctx.reply.ok();
    Ok(())
}

pub(super) fn destroy(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[2];
    let existed = ctx.db.write_as::<Stream>(key)?.ok_or(NO_KEY)?.groups.remove(args[3]).is_some();
    if existed {
        report(ctx.effects, key, "xgroup-destroy");
        // Its waiting consumers must learn that it is gone.
        ctx.effects.signal(key);
    }
    ctx.reply.integer(existed.into());
    Ok(())
}

pub(super) fn create_consumer(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let now_ms = ctx.db.now().0;
    let is_new = existing_group(&mut ctx.db, args)?.1.add_consumer(args[4], now_ms);
    if is_new {
        report(ctx.effects, args[2], "xgroup-createconsumer");
    }
    ctx.reply.integer(is_new.into());
    Ok(())
}

pub(super) fn delete_consumer(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let pending = existing_group(&mut ctx.db, args)?.1.remove_consumer(args[4]);
    if pending.is_some() {
        report(ctx.effects, args[2], "xgroup-delconsumer");
    }
    ctx.reply.count(pending.unwrap_or(0));
    Ok(())
}

/// Those that have options.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Subcommand {
    Create,
    SetId,
}

#[derive(Default)]
struct Options {
    make_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: Args<'_>, subcommand: Subcommand) -> Result<Self> {
        let mut options = Self::default();
        let mut rest = Cursor::new(&args[5..]);
        while !rest.is_empty() {
            if subcommand == Subcommand::Create && rest.take_flag("MKSTREAM") {
                options.make_stream = true;
                continue;
            }
            let count = rest.take_option("ENTRIESREAD");
            let count = count.ok_or_else(|| Error::subcommand_syntax(args))?.integer()?;
            if count < -1 {
                return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
            }
            options.entries_read = u64::try_from(count).ok();
        }
        Ok(options)
    }
}

/// The stream's last ID, and the group.
fn existing_group<'a>(db: &'a mut Db<'_>, args: Args<'_>) -> Result<(StreamId, &'a mut Group)> {
    let key = args[2];
    let name = args[3];
    let Stream { log, groups } = db.write_as(key)?.ok_or(NO_KEY)?;
    Ok((log.last_id(), groups.get_mut(name).ok_or_else(|| no_group(key, name))?))
}

fn report(effects: Effects<'_>, key: &[u8], event: &'static str) {
    effects.add_changes(1);
    effects.notify(key, Class::STREAM, event);
}
