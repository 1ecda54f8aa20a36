//! What `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` share.

use resp_codec::{ReplyBuf, glob};

use crate::{Arg, Args, Cursor, Error, Result};

/// What follows the cursor in a request.
pub(crate) struct ScanOptions<'a> {
    pub(crate) type_name: Option<&'a [u8]>,
    pattern: &'a [u8],
    count: usize,
}

/// Takes what C's `strtoull` does, since the peers do: a sign, leading zeros, or nothing at all.
pub(crate) fn parse_cursor(arg: &[u8]) -> Result<u64> {
    let parse = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
    let cursor = match arg {
        [] => Some(0),
        [b'-', b'0'..=b'9', ..] => parse(&arg[1..]).map(u64::wrapping_neg),
        _ => parse(arg),
    };
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

/// Starts the reply. An array of what was found must follow.
pub(crate) fn reply_cursor(reply: &mut ReplyBuf, cursor: u64) {
    reply.array(2);
    reply.bulk_integer(cursor);
}

/// Whether a name fits a pattern. Only a lone `*` takes in the empty name.
pub(crate) fn matches(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, name)
}

impl<'a> ScanOptions<'a> {
    pub(crate) fn parse(args: Args<'a>, takes_type: bool) -> Result<Self> {
        let mut options = Self { type_name: None, pattern: b"*", count: 10 };
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            let value = args.value()?;
            if option.is("COUNT") {
                let count = usize::try_from(value.integer()?).ok().filter(|&count| count > 0);
                options.count = count.ok_or(Error::SYNTAX)?;
            } else if option.is("MATCH") {
                options.pattern = value;
            } else if option.is("TYPE") && takes_type {
                options.type_name = Some(value);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        matches(self.pattern, name)
    }

    /// Takes steps until about `COUNT` elements have been seen, and returns the next cursor. A step
    /// is given a cursor, adds what it saw to the total, and returns the next cursor.
    pub(crate) fn walk(
        &self,
        mut cursor: u64,
        mut step: impl FnMut(u64, &mut usize) -> u64,
    ) -> u64 {
        let mut seen = 0;
        // The bound on steps keeps a call short even where the table is nearly empty.
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut seen);
            if cursor == 0 || seen >= self.count {
                break;
            }
        }
        cursor
    }
}
