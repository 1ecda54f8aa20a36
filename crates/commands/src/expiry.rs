//! Setting, reading and clearing a key's expiry.

use keyspace::{Location, UnixMs};

use crate::replicate::replicate_removal;
use crate::{
    Arg, Args, Categories, Class, Command, Ctx, Cursor, Error, Flags, KeyFlags, Result, Spec, tips,
};

/// The ways in which a request or a reply gives a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeFormat {
    Secs,
    Ms,
    UnixSecs,
    UnixMs,
}

/// What must hold of a key's or a field's present expiry, for a command to change it.
#[derive(Default)]
pub(crate) struct Conditions {
    absent: bool,
    present: bool,
    extends: bool,
    shortens: bool,
}

/// The options of `GETEX` and `HGETEX`: a time, or `PERSIST`.
#[derive(Default)]
pub(crate) struct ExpiryOptions<'a> {
    pub time: Option<(TimeFormat, &'a [u8])>,
    pub persists: bool,
}

pub(crate) fn commands() -> Vec<Command> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).acl(Categories::KEYSPACE).flags(Flags::FAST)
    };
    let writer =
        |name, arity, syntax, summary| row(name, arity, syntax, summary).writes(KeyFlags::CHANGE);
    let setter = |name, syntax, summary| writer(name, -3, syntax, summary);
    let reader = |name, summary| row(name, 2, "key", summary).reads(KeyFlags::READ);
    vec![
        setter("expire", "key seconds [NX | XX | GT | LT]", "Gives a key some seconds to live.")
            .run(|ctx, args| expire(ctx, args, TimeFormat::Secs, "expire")),
        setter("pexpire", "key milliseconds [NX | XX | GT | LT]", "EXPIRE, in milliseconds.")
            .run(|ctx, args| expire(ctx, args, TimeFormat::Ms, "pexpire")),
        setter("expireat", "key unix-seconds [NX | XX | GT | LT]", "Sets when a key expires.")
            .run(|ctx, args| expire(ctx, args, TimeFormat::UnixSecs, "expireat")),
        setter("pexpireat", "key unix-milliseconds [NX | XX | GT | LT]", "EXPIREAT, more finely.")
            .run(|ctx, args| expire(ctx, args, TimeFormat::UnixMs, "pexpireat")),
        writer("persist", 2, "key", "Stops a key from expiring.").run(persist),
        reader("ttl", "Returns the seconds that a key has left.")
            .tips(&[tips::NONDETERMINISTIC])
            .run(|ctx, args| report(ctx, args, TimeFormat::Secs)),
        reader("pttl", "Returns the milliseconds that a key has left.")
            .tips(&[tips::NONDETERMINISTIC])
            .run(|ctx, args| report(ctx, args, TimeFormat::Ms)),
        reader("expiretime", "Returns when a key expires, in Unix seconds.")
            .run(|ctx, args| report(ctx, args, TimeFormat::UnixSecs)),
        reader("pexpiretime", "Returns when a key expires, in Unix milliseconds.")
            .run(|ctx, args| report(ctx, args, TimeFormat::UnixMs)),
    ]
}

/// Gives a key an expiry, or removes the key if that has passed, and replicates the outcome.
pub(crate) fn apply(ctx: &mut Ctx<'_>, key: &[u8], at: Location, expiry: UnixMs) {
    if ctx.db.is_past(expiry) {
        ctx.db.remove_at(at);
        ctx.effects.wrote(key, Class::GENERIC, "del");
        replicate_removal(ctx, key, ctx.settings.unlink_expired);
    } else {
        ctx.db.set_expiry(at, Some(expiry));
        ctx.effects.wrote(key, Class::GENERIC, "expire");
        let mut digits = itoa::Buffer::new();
        ctx.effects.replicate(&[b"PEXPIREAT", key, digits.format(expiry.0).as_bytes()]);
    }
}

/// Takes a key's expiry away, and says whether it had one.
pub(crate) fn clear(ctx: &mut Ctx<'_>, key: &[u8], at: Location) -> bool {
    let had_expiry = ctx.db.entry(at).expiry().is_some();
    if had_expiry {
        ctx.db.set_expiry(at, None);
        ctx.effects.wrote(key, Class::GENERIC, "persist");
    }
    had_expiry
}

fn expire(ctx: &mut Ctx<'_>, args: Args<'_>, format: TimeFormat, name: &str) -> Result {
    let key = args[1];
    let conditions = Conditions::parse(&args[3..])?;
    let expiry = format.moment(args[2].integer()?, ctx.db.now()).ok_or_else(|| invalid(name))?;
    let found = ctx.db.find(key).filter(|&at| conditions.allow(ctx.db.entry(at).expiry(), expiry));
    if let Some(at) = found {
        apply(ctx, key, at, expiry);
    }
    ctx.reply.integer(found.is_some().into());
    Ok(())
}

fn persist(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let cleared = ctx.db.find(args[1]).is_some_and(|at| clear(ctx, args[1], at));
    ctx.reply.integer(cleared.into());
    Ok(())
}

fn report(ctx: &mut Ctx<'_>, args: Args<'_>, format: TimeFormat) -> Result {
    let now = ctx.db.now();
    ctx.reply.integer(match ctx.db.inspect(args[1]).map(|entry| entry.expiry()) {
        None => -2,
        Some(None) => -1,
        Some(Some(expiry)) => format.express(expiry, now),
    });
    Ok(())
}

pub(crate) fn invalid(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

impl TimeFormat {
    /// Reads the rest of an option such as `EX 10`. It may repeat an `earlier` one, but not differ
    /// from it in format.
    pub(crate) fn parse_option<'a>(
        option: &[u8],
        rest: &mut Cursor<'a>,
        earlier: Option<(Self, &[u8])>,
    ) -> Result<(Self, &'a [u8])> {
        let options = [
            ("EX", Self::Secs),
            ("PX", Self::Ms),
            ("EXAT", Self::UnixSecs),
            ("PXAT", Self::UnixMs),
        ];
        match options.into_iter().find(|(name, _)| option.is(name)) {
            Some((_, format)) if earlier.is_none_or(|(earlier, _)| earlier == format) => {
                Ok((format, rest.value()?))
            }
            _ => Err(Error::SYNTAX),
        }
    }

    /// The moment that a time stands for, in a `command` that takes only times above zero.
    pub(crate) fn parse_positive(self, time: &[u8], now: UnixMs, command: &str) -> Result<UnixMs> {
        let time = time.integer()?;
        self.moment(time, now).filter(|_| time > 0).ok_or_else(|| invalid(command))
    }

    pub(crate) fn moment(self, time: i64, now: UnixMs) -> Option<UnixMs> {
        let (origin, unit_ms) = self.origin_and_unit_ms(now);
        time.checked_mul(unit_ms)?.checked_add(origin).map(UnixMs)
    }

    /// Rounds to the nearest unit.
    pub(crate) fn express(self, moment: UnixMs, now: UnixMs) -> i64 {
        let (origin, unit_ms) = self.origin_and_unit_ms(now);
        moment.0.saturating_sub(origin).max(0).saturating_add(unit_ms / 2) / unit_ms
    }

    fn origin_and_unit_ms(self, now: UnixMs) -> (i64, i64) {
        match self {
            Self::Secs => (now.0, 1000),
            Self::Ms => (now.0, 1),
            Self::UnixSecs => (0, 1000),
            Self::UnixMs => (0, 1),
        }
    }
}

impl<'a> ExpiryOptions<'a> {
    pub(crate) fn take(&mut self, option: &[u8], rest: &mut Cursor<'a>) -> Result {
        if option.is("PERSIST") {
            self.persists = true;
        } else {
            self.time = Some(TimeFormat::parse_option(option, rest, self.time)?);
        }
        if self.persists && self.time.is_some() { Err(Error::SYNTAX) } else { Ok(()) }
    }
}

impl Conditions {
    pub(crate) fn parse(options: Args<'_>) -> Result<Self> {
        let mut conditions = Self::default();
        for option in options {
            if option.is("NX") {
                conditions.absent = true;
            } else if option.is("XX") {
                conditions.present = true;
            } else if option.is("GT") {
                conditions.extends = true;
            } else if option.is("LT") {
                conditions.shortens = true;
            } else {
                return Err(Error::concat(&[b"ERR Unsupported option ", option]));
            }
        }
        if conditions.absent && (conditions.present || conditions.extends || conditions.shortens) {
            let text = "ERR NX and XX, GT or LT options at the same time are not compatible";
            return Err(Error::new(text));
        }
        if conditions.extends && conditions.shortens {
            return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(conditions)
    }

    /// No expiry counts as later than any.
    pub(crate) fn allow(&self, old: Option<UnixMs>, new: UnixMs) -> bool {
        match old {
            None => !self.present && !self.extends,
            Some(old) => {
                !self.absent && (!self.extends || new > old) && (!self.shortens || new < old)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::ExpiredKeys;
    use crate::testing::{Session, check};

    #[test]
    fn conditions_treat_no_expiry_as_the_latest() {
        check(
            "SET k v
             EXPIRE k 10 GT => 0
             EXPIRE k 10 XX LT => 0
             EXPIRE k 10 LT => 1
             EXPIRE k 20 NX => 0
             EXPIRE k 10 GT => 0
             PEXPIRE k 10500 GT => 1
             TTL k => 11
             PEXPIRETIME k => 1010500
             EXPIRE k 9223372036854775807 => -ERR invalid expire time in 'expire' command
             PERSIST k => 1
             TTL k => -1",
        );
    }

    #[test]
    fn a_key_lives_through_the_millisecond_of_its_expiry() {
        let mut session = Session::new();
        session.check("PSETEX k 5 v");
        session.view.now.0 += 5;
        session.check("PTTL k => 0");
        session.view.now.0 += 1;
        session.check("PTTL k => -2");
        assert_eq!(session.events, ["expired k", "keymiss k"]);
    }

    #[test]
    fn a_replica_hides_an_expired_key_until_its_primary_removes_it() {
        let mut session = Session::new();
        session.view.expired_keys = ExpiredKeys::Keep;
        session.check("SET k 1 \n PEXPIREAT k 1 => 1 \n INCR k => 2");
        session.view.expired_keys = ExpiredKeys::Hide;
        session.check("GET k => nil \n KEYS * => [] \n SCAN 0 => [0, []] \n DBSIZE => 1");
    }
}
