//! Finding and removing keys by name.

use crate::{Args, Class, Ctx, Result};

pub(super) fn del(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let mut removed = 0;
    for &key in &args[1..] {
        if ctx.db.remove(key) {
            ctx.effects.wrote(key, Class::GENERIC, "del");
            removed += 1;
        }
    }
    ctx.reply.count(removed);
    Ok(())
}

pub(super) fn exists(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.count(args[1..].iter().filter(|&&key| ctx.db.inspect(key).is_some()).count());
    Ok(())
}

pub(super) fn touch(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.db.insist_on_touching();
    ctx.reply.count(args[1..].iter().filter(|&&key| ctx.db.read(key).is_some()).count());
    Ok(())
}

pub(super) fn type_of(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.simple(ctx.db.inspect(args[1]).map_or("none", |entry| entry.value().type_name()));
    Ok(())
}
