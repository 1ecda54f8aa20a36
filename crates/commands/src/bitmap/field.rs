//! `BITFIELD`: integers of any width, at any offset.

use super::{bits, parse_offset, string_reaching};
use crate::{Arg, Args, Class, Ctx, Cursor, Error, KeyFlags, Result};

#[derive(Clone, Copy)]
struct Field {
    offset: u64,
    width: u64,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// A request that only reads needs no permission to write.
pub(super) fn find_keys(args: Args<'_>) -> Vec<(usize, KeyFlags)> {
    let mut rest = &args[2..];
    loop {
        rest = match rest {
            [] => return vec![(1, KeyFlags::READ)],
            [word, _, _, rest @ ..] if word.is("GET") => rest,
            [word, _, rest @ ..] if word.is("OVERFLOW") => rest,
            _ => return vec![(1, KeyFlags::REVISE)],
        };
    }
}

pub(super) fn bitfield(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let steps = parse(ctx, &args[2..])?;
    match last_bit_written(&steps) {
        Some(last_bit) => write(ctx, args[1], &steps, last_bit),
        None => read(ctx, args[1], &steps),
    }
}

pub(super) fn bitfield_ro(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let steps = parse(ctx, &args[2..])?;
    if last_bit_written(&steps).is_some() {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read(ctx, args[1], &steps)
}

fn last_bit_written(steps: &[(Field, Action)]) -> Option<u64> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.offset + field.width - 1).max()
}

fn read(ctx: &mut Ctx<'_>, key: &[u8], steps: &[(Field, Action)]) -> Result {
    let string = ctx.db.read_string(key)?.unwrap_or_default();
    ctx.reply.array(steps.len());
    steps.iter().for_each(|(field, _)| ctx.reply.integer(field.read(string)));
    Ok(())
}

fn write(ctx: &mut Ctx<'_>, key: &[u8], steps: &[(Field, Action)], last_bit: u64) -> Result {
    let (string, has_grown) = string_reaching(ctx, key, last_bit)?;
    let mut results = Vec::new();
    let mut has_changed = false;
    for &(field, action) in steps {
        let old = field.read(string);
        let new = match action {
            Action::Get => None,
            // A negative number that is set in an unsigned field counts as a very large one.
            Action::Set(value, overflow) if !field.is_signed => {
                field.fit(value.cast_unsigned().into(), overflow)
            }
            Action::Set(value, overflow) => field.fit(value.into(), overflow),
            Action::Add(amount, overflow) => {
                field.fit(i128::from(old) + i128::from(amount), overflow)
            }
        };
        if let Some(new) = new
            && (new != old || has_grown)
        {
            field.write(string, new);
            has_changed = true;
        }
        // A write that overflows under `FAIL` has no result.
        results.push(match action {
            Action::Get => Some(old),
            Action::Set(..) => new.and(Some(old)),
            Action::Add(..) => new,
        });
    }
    if has_changed {
        ctx.effects.wrote(key, Class::STRING, "setbit");
    } else if has_grown {
        ctx.effects.changed(key);
    }
    ctx.reply.array(results.len());
    for result in results {
        match result {
            Some(value) => ctx.reply.integer(value),
            None => ctx.reply.null(),
        }
    }
    Ok(())
}

fn parse(ctx: &Ctx<'_>, args: Args<'_>) -> Result<Vec<(Field, Action)>> {
    let mut steps = Vec::new();
    let mut overflow = Overflow::Wrap;
    let mut args = Cursor::new(args);
    while let Some(word) = args.next() {
        match (word.to_ascii_lowercase().as_slice(), args.rest().len()) {
            (b"get", 2..) => steps.push((Field::parse(ctx, &mut args)?, Action::Get)),
            (b"set", 3..) => steps.push((
                Field::parse(ctx, &mut args)?,
                Action::Set(args.value()?.integer()?, overflow),
            )),
            (b"incrby", 3..) => steps.push((
                Field::parse(ctx, &mut args)?,
                Action::Add(args.value()?.integer()?, overflow),
            )),
            (b"overflow", 1..) => {
                overflow = match args.value()?.to_ascii_lowercase().as_slice() {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                };
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

impl Field {
    fn parse(ctx: &Ctx<'_>, args: &mut Cursor<'_>) -> Result<Self> {
        let invalid = "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";
        let (is_signed, width) = match args.value()? {
            [b'i', width @ ..] => (true, width.integer_or(1..=64, invalid)? as u64),
            [b'u', width @ ..] => (false, width.integer_or(1..=63, invalid)? as u64),
            _ => return Err(Error::new(invalid)),
        };
        let offset = match args.value()? {
            [b'#', index @ ..] => parse_offset(ctx, index, width)?,
            offset => parse_offset(ctx, offset, 1)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    fn read(self, string: &[u8]) -> i64 {
        let offsets = self.offset..self.offset + self.width;
        self.wrap(
            offsets.fold(0, |value, offset| value << 1 | i128::from(bits::get(string, offset))),
        )
    }

    fn write(self, string: &mut [u8], value: i64) {
        (0..self.width).for_each(|bit| {
            bits::set(string, self.offset + self.width - 1 - bit, value >> bit & 1 == 1)
        });
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let min = self.min();
        let max = self.min() + (1 << self.width) - 1;
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(min, max) as i64),
            Overflow::Fail => (min..=max).contains(&value).then_some(value as i64),
        }
    }

    fn wrap(self, value: i128) -> i64 {
        ((value - self.min()).rem_euclid(1 << self.width) + self.min()) as i64
    }

    fn min(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }
}
