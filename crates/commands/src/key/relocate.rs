//! Moving and copying a value, with its expiry, to another key or database.

use crate::{Arg, Args, Class, Ctx, Cursor, Db, Error, Result};

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

pub(super) fn rename(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    rename_over(ctx, args[1], args[2])?;
    ctx.reply.ok();
    Ok(())
}

pub(super) fn renamenx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let from = args[1];
    let to = args[2];
    let is_taken = ctx.db.contains(from) && ctx.db.find(to).is_some();
    if !is_taken {
        rename_over(ctx, from, to)?;
    }
    ctx.reply.integer((!is_taken).into());
    Ok(())
}

pub(super) fn move_to_db(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let index = parse_db_index(&ctx.db, args[2])?;
    if index == ctx.db.index() {
        return Err(SAME_OBJECT);
    }
    let movable = ctx.db.find(key).filter(|_| ctx.db.other(index).find(key).is_none());
    if let Some(at) = movable {
        let entry = ctx.db.take(at);
        ctx.db.other(index).adopt(key, entry);
        ctx.effects.wrote(key, Class::GENERIC, "move_from");
        ctx.effects.in_db(index).wrote(key, Class::GENERIC, "move_to");
    }
    ctx.reply.integer(movable.is_some().into());
    Ok(())
}

pub(super) fn copy(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let from = args[1];
    let to = args[2];
    let mut index = ctx.db.index();
    let mut replaces = false;
    let mut options = Cursor::new(&args[3..]);
    while !options.is_empty() {
        if options.take_flag("REPLACE") {
            replaces = true;
        } else {
            index = parse_db_index(&ctx.db, options.take_option("DB").ok_or(Error::SYNTAX)?)?;
        }
    }
    if index == ctx.db.index() && from == to {
        return Err(SAME_OBJECT);
    }

    let copy = ctx.db.find_and_read(from).map(|at| ctx.db.duplicate(at, to));
    let mut target = ctx.db.other(index);
    let Some(copy) = copy.filter(|_| replaces || target.find(to).is_none()) else {
        ctx.reply.integer(0);
        return Ok(());
    };
    let new_type = copy.value().type_name();
    let old_type = target.displace(to);
    target.create(to, copy);
    let effects = ctx.effects.in_db(index);
    effects.wrote(to, Class::GENERIC, "copy_to");
    if let Some(old_type) = old_type {
        effects.notify_overwritten(to, old_type, new_type);
    }
    ctx.reply.integer(1);
    Ok(())
}

pub(super) fn find_copy_targets(args: Args<'_>) -> Vec<&[u8]> {
    args[3..].windows(2).filter(|pair| pair[0].is("DB")).map(|pair| pair[1]).collect()
}

fn rename_over(ctx: &mut Ctx<'_>, from: &[u8], to: &[u8]) -> Result {
    let at = ctx.db.find(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to {
        return Ok(());
    }
    let entry = ctx.db.take(at);
    let expiry = entry.expiry();
    let new_type = entry.value().type_name();
    let old_type = ctx.db.displace(to);
    ctx.db.adopt(to, entry.relabel(to, expiry));
    ctx.effects.wrote(from, Class::GENERIC, "rename_from");
    ctx.effects.wrote(to, Class::GENERIC, "rename_to");
    if let Some(old_type) = old_type {
        ctx.effects.notify_overwritten(to, old_type, new_type);
    }
    Ok(())
}

fn parse_db_index(db: &Db<'_>, arg: &[u8]) -> Result<usize> {
    db.check_index(arg.integer_in(i32::MIN.into()..=i32::MAX.into())?)
}
