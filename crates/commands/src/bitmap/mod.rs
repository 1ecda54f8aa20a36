//! Strings as arrays of bits.

mod bits;
mod field;

use std::ops::Range;

use keyspace::Value;

use self::bits::Operator;

use crate::replicate::replicate_key;
use crate::string::{clamp_range, grow, is_backwards};
use crate::{
    Arg, Args, Categories, Class, Command, Ctx, Db, Error, KeyFlags, KeySpec, Result, Spec,
    collection, mentions,
};

const BAD_OFFSET: Error = Error::new("ERR bit offset is not an integer or out of range");
const BITFIELD_SYNTAX: &str = "key [GET type offset | SET type offset value | INCRBY type offset amount | OVERFLOW WRAP | SAT | FAIL] ...";

pub(crate) fn commands() -> Vec<Command> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).acl(Categories::BITMAP)
    };
    vec![
        row("getbit", 3, "key offset", "Returns one bit.").reads(KeyFlags::READ).fast().run(getbit),
        row("setbit", 4, "key offset 0 | 1", "Sets one bit, and returns what it was.")
            .stores(KeyFlags::REVISE)
            .run(setbit),
        row("bitcount", -2, "key [start end [BYTE | BIT]]", "Counts the set bits.")
            .reads(KeyFlags::READ)
            .run(bitcount),
        row(
            "bitpos",
            -3,
            "key 0 | 1 [start [end [BYTE | BIT]]]",
            "Finds the first set or clear bit.",
        )
        .reads(KeyFlags::READ)
        .run(bitpos),
        row(
            "bitop",
            -4,
            "AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE destination key [key ...]",
            "Combines strings bit by bit.",
        )
        .flags(crate::Flags::STORE)
        .key(2, KeyFlags::REPLACE)
        .keys(KeySpec::at(3, KeyFlags::READ).to_end())
        .run(bitop),
        row("bitfield", -2, BITFIELD_SYNTAX, "Reads and changes integers of any width.")
            .stores(KeyFlags::REVISE | KeyFlags::VARIABLE_FLAGS)
            .find_keys_with(field::find_keys)
            .run(field::bitfield),
        row("bitfield_ro", -2, "key [GET type offset] ...", "BITFIELD, as a replica can run it.")
            .reads(KeyFlags::READ)
            .fast()
            .run(field::bitfield_ro),
    ]
}

fn getbit(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let offset = parse_offset(ctx, args[2], 1)?;
    ctx.reply.integer(bits::get(ctx.db.read_string(args[1])?.unwrap_or_default(), offset).into());
    Ok(())
}

fn setbit(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let offset = parse_offset(ctx, args[2], 1)?;
    let bit = args[3].integer_or(0..=1, "ERR bit is not an integer or out of range")? == 1;
    let (string, has_grown) = string_reaching(ctx, args[1], offset)?;
    let old = bits::get(string, offset);
    bits::set(string, offset, bit);
    if has_grown || old != bit {
        ctx.effects.wrote(args[1], Class::STRING, "setbit");
    }
    ctx.reply.integer(old.into());
    Ok(())
}

fn bitcount(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let span = match args[2..] {
        [_] => return Err(Error::SYNTAX),
        _ => Span::parse(&args[2..])?,
    };
    let string = ctx.db.read_string(args[1])?.unwrap_or_default();
    let is_empty = span.end.is_some_and(|end| is_backwards(span.start, end));
    ctx.reply.integer(if is_empty { 0 } else { bits::count(string, span.bits(string)) as i64 });
    Ok(())
}

fn bitpos(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let wanted = match args[2].integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    // The peers name a bad unit before a bad end.
    if let [start, _, unit] = args[3..] {
        start.integer()?;
        parse_unit(unit)?;
    }
    let span = Span::parse(&args[3..])?;
    let position = match ctx.db.read_string(args[1])? {
        None => (!wanted).then_some(0),
        Some(string) => {
            let range = span.bits(string);
            // With no end given, the string counts as followed by zeros.
            let beyond = (!wanted && span.end.is_none() && !range.is_empty()).then_some(range.end);
            bits::find(string, range, wanted).or(beyond)
        }
    };
    ctx.reply.integer(position.map_or(-1, u64::cast_signed));
    Ok(())
}

fn bitop(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let destination = args[2];
    let keys = &args[3..];
    let operation = Operation::parse(args[1], keys.len())?;
    for &key in keys {
        ctx.db.read_string(key)?;
    }
    let result = match operation {
        Operation::Combine(operator) => combine(&ctx.db, operator, keys)?,
        Operation::Contrast(operate) => {
            let mut result = combine(&ctx.db, Operator::Or, &keys[1..])?;
            bits::contrast(ctx.db.peek_string(keys[0])?.unwrap_or_default(), &mut result, operate);
            result
        }
    };
    collection::store(ctx, destination, Value::string(result), Class::STRING, "set");
    // Older peers lack these.
    if matches!(operation, Operation::Contrast(_) | Operation::Combine(Operator::One)) {
        replicate_key(ctx, destination);
    }
    Ok(())
}

fn combine(db: &Db<'_>, operator: Operator, keys: Args<'_>) -> Result<Vec<u8>> {
    let source = |(key, times)| Ok((db.peek_string(key)?.unwrap_or_default(), times));
    let sources = mentions(keys).into_iter().map(source).collect::<Result<Vec<_>>>()?;
    Ok(bits::combine(operator, &sources))
}

/// What `BITOP` does with its sources.
#[derive(Clone, Copy)]
enum Operation {
    Combine(Operator),
    /// Sets each byte of the first source against that of the union of the others.
    Contrast(fn(u8, u8) -> u8),
}

impl Operation {
    fn parse(name: &[u8], source_count: usize) -> Result<Self> {
        let name = name.to_ascii_uppercase();
        let operation = match name.as_slice() {
            b"AND" => Self::Combine(Operator::And),
            b"OR" => Self::Combine(Operator::Or),
            b"XOR" => Self::Combine(Operator::Xor),
            b"ONE" => Self::Combine(Operator::One),
            b"NOT" => Self::Combine(Operator::Not),
            b"DIFF" => Self::Contrast(|first, others| first & !others),
            b"DIFF1" => Self::Contrast(|first, others| !first & others),
            b"ANDOR" => Self::Contrast(|first, others| first & others),
            _ => return Err(Error::SYNTAX),
        };
        match operation {
            Self::Combine(Operator::Not) if source_count != 1 => {
                Err(Error::new("ERR BITOP NOT must be called with a single source key."))
            }
            Self::Contrast(_) if source_count < 2 => {
                let rule = b" must be called with at least two source keys.";
                Err(Error::concat(&[b"ERR BITOP ", &name, rule]))
            }
            _ => Ok(operation),
        }
    }
}

/// An offset that is a number of units of `unit_bits`, within the longest string allowed.
fn parse_offset(ctx: &Ctx<'_>, text: &[u8], unit_bits: u64) -> Result<u64> {
    let units = u64::try_from(text.integer().or(Err(BAD_OFFSET))?).or(Err(BAD_OFFSET))?;
    units
        .checked_mul(unit_bits)
        .filter(|&offset| bits::byte_of(offset) < ctx.max_string_len())
        .ok_or(BAD_OFFSET)
}

/// The string at a key, made or grown to have the bit at `offset`, and whether it had to be.
fn string_reaching<'a>(
    ctx: &'a mut Ctx<'_>,
    key: &[u8],
    offset: u64,
) -> Result<(&'a mut Vec<u8>, bool)> {
    let at = ctx.db.find(key).unwrap_or_else(|| ctx.db.set_string(key, None, b"", None));
    let string = ctx.db.string_mut(at)?;
    let len = bits::byte_of(offset) + 1;
    let is_short = string.len() < len;
    grow(string, len);
    Ok((string, is_short))
}

/// `[start [end [BYTE | BIT]]]`
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: u64,
}

impl Span {
    fn parse(args: Args<'_>) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let integer = |index: usize| args.get(index).map(|arg| arg.integer()).transpose();
        Ok(Self {
            start: integer(0)?.unwrap_or(0),
            end: integer(1)?,
            unit_bits: args.get(2).map_or(Ok(8), |unit| parse_unit(unit))?,
        })
    }

    fn bits(&self, string: &[u8]) -> Range<u64> {
        let len = string.len() as u64 * 8 / self.unit_bits;
        let units = clamp_range(self.start, self.end.unwrap_or(-1), len as i64);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

fn parse_unit(unit: &[u8]) -> Result<u64> {
    match unit {
        _ if unit.is("BYTE") => Ok(8),
        _ if unit.is("BIT") => Ok(1),
        _ => Err(Error::SYNTAX),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check;

    #[test]
    fn a_clear_bit_is_found_past_the_end_only_without_an_end() {
        check("SET s \"\\xff\"\nBITPOS s 0 => 8\nBITPOS s 0 0 -1 => -1\nBITCOUNT s 1 -2 BIT => 6");
    }

    #[test]
    fn a_source_may_come_again() {
        check(
            "MSET a 13 b B
            BITOP XOR c a b a => 2\nGET c => B\\x00
            BITOP XOR c a b a a => 2\nGET c => s3
            BITOP AND c a a => 2\nGET c => 13
            BITOP AND c a b a => 2\nGET c => \\x00\\x00",
        );
    }

    #[test]
    fn a_field_overflows_as_it_is_told_to() {
        check(
            "BITFIELD s SET i4 #1 7 INCRBY i4 4 1 OVERFLOW SAT INCRBY i4 4 -9 OVERFLOW FAIL INCRBY i4 4 -1 GET u8 0 => [0, -8, -8, nil, 8]",
        );
    }
}
