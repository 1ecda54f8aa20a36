//! Strings.

use crate::{Args, Categories, Class, Command, Ctx, Flags, KeyFlags, Result, Spec};

pub(crate) fn commands() -> Vec<Command> {
    vec![
        Spec::new("get", 2, "key", "Returns the string at a key.")
            .flags(Flags::READONLY | Flags::FAST)
            .acl(Categories::STRING)
            .key(1, KeyFlags::RO | KeyFlags::ACCESS)
            .run(get),
        Spec::new("setnx", 3, "key value", "Stores a string, unless the key exists.")
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::FAST)
            .acl(Categories::STRING)
            .key(1, KeyFlags::OW | KeyFlags::INSERT)
            .run(setnx),
    ]
}

fn get(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.bulk_or_null(ctx.db.read_string(args[1])?);
    Ok(())
}

fn setnx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let (key, value) = (args[1], args[2]);
    let is_new = ctx.db.find(key).is_none();
    if is_new {
        ctx.db.set_string(key, None, value, None);
        ctx.effects.wrote(key, Class::STRING, "set");
    }
    ctx.reply.integer(is_new.into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn setnx_keeps_the_first_value() {
        check(
            "GET k => nil
             SETNX k first => 1
             SETNX k second => 0
             GET k => first",
        );
    }
}
