//! Reading whole strings.

use keyspace::Entry;
use resp_codec::bulk_len;

use crate::expiry::{self, ExpiryOptions};
use crate::reply::SizeGuard;
use crate::{Args, Class, Ctx, Cursor, Result};

/// From here on, a copy costs more than the system call that a pipeline would have shared.
const MIN_UNCOPIED_BYTES: usize = 32 * 1024;

pub(super) fn get(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    match (ctx.db.read_string(args[1])?, &mut ctx.outlet) {
        (Some(value), Some(outlet)) if value.len() >= MIN_UNCOPIED_BYTES => {
            ctx.reply.bulk_through(value, |parts| outlet.send(parts));
        }
        (value, _) => ctx.reply.bulk_or_null(value),
    }
    Ok(())
}

pub(super) fn mget(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.array(args.len() - 1);
    let mut guard = SizeGuard::new(ctx.reply);
    ctx.db.for_each_prefetched(&args[1..], 1, |db, key, _| {
        let has_room = guard.has_room(ctx.reply, || {
            let values = args[1..].iter().filter_map(|&key| db.peek(key)?.string());
            values.map(|value| bulk_len(value.len())).sum()
        });
        if has_room {
            ctx.reply.bulk_or_null(db.read(key).and_then(Entry::string));
        }
    });
    Ok(())
}

pub(super) fn getdel(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let Some(at) = ctx.db.find_and_read(key) else {
        ctx.reply.null();
        return Ok(());
    };
    ctx.reply.bulk(ctx.db.string_at(at)?);
    ctx.db.remove_at(at);
    ctx.effects.wrote(key, Class::GENERIC, "del");
    ctx.effects.replicate(&[b"DEL", key]);
    Ok(())
}

pub(super) fn getex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let mut options = ExpiryOptions::default();
    let mut rest = Cursor::new(&args[2..]);
    while let Some(option) = rest.next() {
        options.take(option, &mut rest)?;
    }

    let Some(at) = ctx.db.find_and_read(key) else {
        ctx.reply.null();
        return Ok(());
    };
    ctx.reply.bulk(ctx.db.string_at(at)?);
    if let Some((format, time)) = options.time {
        let expiry = format.parse_positive(time, ctx.db.now(), "getex")?;
        expiry::apply(ctx, key, at, expiry);
    } else if options.persists && expiry::clear(ctx, key, at) {
        ctx.effects.replicate(&[b"PERSIST", key]);
    }
    Ok(())
}
