//! `INCREX`: an increment within bounds, together with the key's expiry.

use keyspace::{Location, UnixMs};
use resp_codec::{ReplyBuf, parse_i64};

use crate::expiry::{self, TimeFormat};
use crate::extended::Extended;
use crate::{Arg, Args, Class, Ctx, Cursor, Error, Result};

#[derive(Default)]
struct Options<'a> {
    amount: Option<Amount>,
    lowest: Option<&'a [u8]>,
    highest: Option<&'a [u8]>,
    /// A sum beyond a bound is brought to it, and not refused.
    saturates: bool,
    expiry: Option<UnixMs>,
    persists: bool,
    /// `ENX`: the expiry is only for a key that has none.
    spares_expiry: bool,
}

#[derive(Clone, Copy)]
enum Amount {
    Integer(i64),
    Float(Extended),
}

const CROSSED_BOUNDS: Error = Error::new("ERR LBOUND can't be greater than UBOUND");
const APPLIED_OVERFLOW: Error = Error::new("ERR applied increment would overflow");

pub(super) fn increx(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let key = args[1];
    let options = Options::parse(&args[2..], ctx.db.now())?;
    let found = ctx.db.find(key);
    let old = found.map(|at| ctx.db.string_at(at)).transpose();
    let (sum, event) = match options.amount.unwrap_or(Amount::Integer(1)) {
        Amount::Integer(amount) => (options.add_integer(old, amount, ctx.reply)?, "incrby"),
        Amount::Float(amount) => (options.add_float(old, amount, ctx.reply)?, "incrbyfloat"),
    };
    if let Some(sum) = sum {
        options.store(ctx, key, found, sum.as_bytes(), event);
    }
    Ok(())
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, now: UnixMs) -> Result<Self> {
        let mut options = Self::default();
        let mut time = None;
        let mut rest = Cursor::new(args);
        while let Some(option) = rest.next() {
            let has_lifetime = time.is_some() || options.persists;
            if (option.is("BYINT") || option.is("BYFLOAT")) && options.amount.is_none() {
                options.amount = Some(Amount::parse(option, rest.value()?)?);
            } else if option.is("LBOUND") && options.lowest.is_none() {
                options.lowest = Some(rest.value()?);
            } else if option.is("UBOUND") && options.highest.is_none() {
                options.highest = Some(rest.value()?);
            } else if option.is("SATURATE") && !options.saturates {
                options.saturates = true;
            } else if option.is("ENX") && !options.spares_expiry && !options.persists {
                options.spares_expiry = true;
            } else if option.is("PERSIST") && !has_lifetime && !options.spares_expiry {
                options.persists = true;
            } else if !has_lifetime {
                time = Some(TimeFormat::parse_option(option, &mut rest, None)?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if options.spares_expiry && time.is_none() {
            return Err(Error::new("ERR ENX flag requires an expiration"));
        }
        let parse_time = |(format, time)| TimeFormat::parse_positive(format, time, now, "increx");
        options.expiry = time.map(parse_time).transpose()?;
        Ok(options)
    }

    /// Replies with the value and with how much was added. Returns the value, if it is to be stored.
    fn add_integer(
        &self,
        old: Result<Option<&[u8]>>,
        amount: i64,
        reply: &mut ReplyBuf,
    ) -> Result<Option<String>> {
        let bound = |text: Option<&[u8]>, name: &str, default| {
            let bound = text.map_or(Some(default), parse_i64).map(i128::from);
            bound.ok_or_else(|| format!("ERR {name} is not an integer or out of range"))
        };
        let lowest = bound(self.lowest, "LBOUND", i64::MIN)?;
        let highest = bound(self.highest, "UBOUND", i64::MAX)?;
        if lowest > highest {
            return Err(CROSSED_BOUNDS);
        }
        let old = i128::from(old?.map_or(Ok(0), Arg::integer)?);
        let sum = old + i128::from(amount);
        let bounded = sum.clamp(lowest, highest);
        let stored = (bounded == sum || self.saturates).then_some(bounded);
        let value = stored.unwrap_or(old);
        let added = i64::try_from(value - old).or(Err(APPLIED_OVERFLOW))?;
        reply.array(2);
        reply.integer(value as i64);
        reply.integer(added);
        Ok(stored.map(|value| value.to_string()))
    }

    /// See [`Self::add_integer`].
    fn add_float(
        &self,
        old: Result<Option<&[u8]>>,
        amount: Extended,
        reply: &mut ReplyBuf,
    ) -> Result<Option<String>> {
        let bound = |text: Option<&[u8]>, name: &str, default| {
            let bound = text.map_or(Some(default), Extended::parse);
            bound.ok_or_else(|| format!("ERR {name} is not a valid float"))
        };
        let lowest = bound(self.lowest, "LBOUND", -Extended::largest())?;
        let highest = bound(self.highest, "UBOUND", Extended::largest())?;
        if lowest > highest {
            return Err(CROSSED_BOUNDS);
        }
        let old = old?.map_or(Some(Extended::ZERO), Extended::parse).ok_or(Error::NOT_A_FLOAT)?;
        if !old.is_finite() {
            return Err(Error::new("ERR value cannot be Infinity"));
        }
        let stored = match old.checked_add(amount) {
            Some(sum) if lowest <= sum && sum <= highest => Some(sum),
            _ if !self.saturates => None,
            Some(sum) => Some(if sum < lowest { lowest } else { highest }),
            None => Some(if amount < Extended::ZERO { lowest } else { highest }),
        };
        let value = stored.unwrap_or(old);
        let added = value.checked_add(-old).ok_or(APPLIED_OVERFLOW)?;
        reply.array(2);
        reply.double_text(value.to_string().as_bytes());
        reply.double_text(added.to_string().as_bytes());
        Ok(stored.map(|value| value.to_string()))
    }

    fn store(
        &self,
        ctx: &mut Ctx<'_>,
        key: &[u8],
        found: Option<Location>,
        sum: &[u8],
        event: &'static str,
    ) {
        let old_expiry = found.and_then(|at| ctx.db.entry(at).expiry());
        let new_expiry = self.expiry.filter(|_| !self.spares_expiry || old_expiry.is_none());
        if let Some(past) = new_expiry.filter(|&expiry| ctx.db.is_past(expiry)) {
            if let Some(at) = found {
                expiry::apply(ctx, key, at, past);
            }
            return;
        }
        let at = ctx.db.set_string(key, found, sum, old_expiry);
        ctx.effects.wrote(key, Class::STRING, event);
        ctx.effects.replicate(&[b"SET", key, sum, b"KEEPTTL"]);
        if let Some(expiry) = new_expiry {
            expiry::apply(ctx, key, at, expiry);
        } else if self.persists && expiry::clear(ctx, key, at) {
            ctx.effects.replicate(&[b"PERSIST", key]);
        }
    }
}

impl Amount {
    fn parse(option: &[u8], text: &[u8]) -> Result<Self> {
        if option.is("BYINT") {
            let error = Error::new("ERR Increment is not an integer or out of range");
            return parse_i64(text).map(Self::Integer).ok_or(error);
        }
        match Extended::parse(text) {
            Some(amount) if amount.is_finite() => Ok(Self::Float(amount)),
            Some(_) => Err(Error::new("ERR BYFLOAT increment cannot be Infinity")),
            None => Err(Error::new("ERR Increment is not a valid float")),
        }
    }
}
