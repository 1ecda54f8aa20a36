//! Comparing a string with a value or with a digest, before it is replaced or removed.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Arg, Args, Class, Ctx, Error, Result};

/// `IFEQ`, `IFNE`, `IFDEQ` or `IFDNE`, with its argument.
#[derive(Clone, Copy)]
pub(super) struct Condition<'a> {
    wants_equal: bool,
    is_digest: bool,
    operand: &'a [u8],
}

const DIGEST_LEN: usize = 16;

pub(super) fn digest(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.reply.bulk_or_null(ctx.db.read_string(args[1])?.map(digest_of));
    Ok(())
}

pub(super) fn delifeq(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    let value = ctx.db.find(args[1]).map(|at| ctx.db.string_at(at)).transpose()?;
    let is_equal = value == Some(args[2]);
    remove_if(ctx, args[1], is_equal);
    Ok(())
}

pub(super) fn delex(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    const NO_STRING: Error =
        Error::new("ERR Key should be of string type if conditions are specified");
    const UNKNOWN: Error = Error::new("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
    let holds = match (&args[2..], ctx.db.find(args[1])) {
        ([], found) => found.is_some(),
        ([_, _], None) => false,
        (&[option, operand], Some(at)) => {
            let value = ctx.db.string_at(at).or(Err(NO_STRING))?;
            Condition::parse(option, operand).ok_or(UNKNOWN)?.holds_for(Some(value))?
        }
        _ => return Err(Error::wrong_arity("delex")),
    };
    remove_if(ctx, args[1], holds);
    Ok(())
}

fn remove_if(ctx: &mut Ctx<'_>, key: &[u8], holds: bool) {
    if holds {
        ctx.db.remove(key);
        ctx.effects.wrote(key, Class::GENERIC, "del");
        ctx.effects.replicate(&[b"DEL", key]);
    }
    ctx.reply.integer(holds.into());
}

fn digest_of(value: &[u8]) -> String {
    format!("{:0DIGEST_LEN$x}", xxh3_64(value))
}

impl<'a> Condition<'a> {
    pub(super) fn parse(option: &[u8], operand: &'a [u8]) -> Option<Self> {
        let options = [
            ("IFEQ", true, false),
            ("IFNE", false, false),
            ("IFDEQ", true, true),
            ("IFDNE", false, true),
        ];
        let (_, wants_equal, is_digest) = options.into_iter().find(|(name, ..)| option.is(name))?;
        Some(Self { wants_equal, is_digest, operand })
    }

    pub(super) fn is_same_kind(self, other: Self) -> bool {
        (self.wants_equal, self.is_digest) == (other.wants_equal, other.is_digest)
    }

    /// A key that is missing is equal to nothing.
    pub(super) fn holds_for(self, value: Option<&[u8]>) -> Result<bool> {
        let is_equal = match value {
            None => false,
            Some(value) if !self.is_digest => value == self.operand,
            Some(value) if self.operand.len() == DIGEST_LEN => self.operand.is(&digest_of(value)),
            Some(_) => return Err(Error::new("ERR must be exactly 16 hexadecimal characters")),
        };
        Ok(is_equal == self.wants_equal)
    }
}
