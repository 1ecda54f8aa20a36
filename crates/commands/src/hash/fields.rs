//! The `FIELDS count field ...` part of a request, and the options around it.

use crate::{Arg, Args, Cursor, Error, Result};

pub(super) const MISCOUNT: Error =
    Error::new("ERR numfields should be greater than 0 and match the provided number of fields");

/// Returns the fields, each of which is `width` arguments. Redis also takes options after them.
pub(super) fn parse<'a>(
    args: Args<'a>,
    width: usize,
    mut take_option: impl FnMut(&'a [u8], &mut Cursor<'a>) -> Result,
) -> Result<Args<'a>> {
    let mut rest = Cursor::new(args);
    let fields = loop {
        let word = rest.next().ok_or(MISCOUNT)?;
        if word.is("FIELDS") {
            let count = usize::try_from(rest.next().ok_or(MISCOUNT)?.integer()?).ok();
            let len = count.filter(|&count| count > 0).and_then(|count| count.checked_mul(width));
            break len.and_then(|len| rest.take_many(len)).ok_or(MISCOUNT)?;
        }
        take_option(word, &mut rest)?;
    };
    while let Some(word) = rest.next() {
        take_option(word, &mut rest).or(Err(MISCOUNT))?;
    }
    Ok(fields)
}

/// For a request that has no options.
pub(super) fn parse_alone(args: Args<'_>) -> Result<Args<'_>> {
    parse(args, 1, |_, _| Err(Error::SYNTAX))
}
