//! What `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` share.

use keyspace::Collection;
use resp_codec::c_text::parse_u64_lenient;
use resp_codec::{ReplyBuf, glob};

use crate::{Arg, Args, Ctx, Cursor, Error, Result, Settings};

/// What follows the cursor in a request.
pub(crate) struct ScanOptions<'a> {
    pub(crate) type_name: Option<&'a [u8]>,
    pub(crate) omits_values: bool,
    pattern: &'a [u8],
    count: usize,
}

pub(crate) fn parse_cursor(arg: &[u8], settings: &Settings) -> Result<u64> {
    let cursor = parse_u64_lenient(arg).ok_or(Error::new("ERR invalid cursor"))?;
    match cursor as u8 {
        tag if tag == 0 || settings.cursor_tag == 0 => Ok(cursor),
        tag if tag == settings.cursor_tag => Ok(cursor - u64::from(tag)),
        _ => Err(Error::new(
            "ERR invalid cursor: it is from a server with another order of keys. Start again at 0",
        )),
    }
}

/// Starts the reply. An array of what was found must follow.
///
/// The tag takes the cursor's lowest byte, which a table uses only beyond nine billion elements.
pub(crate) fn reply_cursor(reply: &mut ReplyBuf, cursor: u64, settings: &Settings) {
    reply.array(2);
    reply.bulk_integer(if cursor == 0 { 0 } else { cursor | u64::from(settings.cursor_tag) });
}

/// Runs `HSCAN`, `SSCAN` or `ZSCAN`. `step` visits one part of the collection, giving each name
/// with the text of its value, if it has one.
pub(crate) fn scan_collection<T: Collection>(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    type_name: &str,
    step: impl Fn(&T, u64, &mut dyn FnMut(&[u8], Option<&[u8]>)) -> u64,
) -> Result {
    let mut cursor = parse_cursor(args[2], ctx.settings)?;
    let mut found = ReplyBuf::default();
    let mut len = 0;
    if let Some(collection) = ctx.db.read_as::<T>(args[1])? {
        let options = ScanOptions::parse(&args[3..], Some(type_name))?;
        cursor = options.walk(cursor, |cursor, seen| {
            step(collection, cursor, &mut |name, value| {
                *seen += 1;
                let words = [Some(name), value.filter(|_| !options.omits_values)];
                for word in words.into_iter().flatten().filter(|_| options.matches(name)) {
                    found.bulk(word);
                    len += 1;
                }
            })
        });
    } else {
        cursor = 0;
    }
    reply_cursor(ctx.reply, cursor, ctx.settings);
    ctx.reply.array(len);
    ctx.reply.raw(found.as_bytes());
    Ok(())
}

impl<'a> ScanOptions<'a> {
    /// `scanned` is the type of the collection, if it is not the keys that are scanned.
    pub(crate) fn parse(args: Args<'a>, scanned: Option<&str>) -> Result<Self> {
        let mut options = Self { type_name: None, omits_values: false, pattern: b"*", count: 10 };
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            let shorter = [("NOVALUES", "hash", "HSCAN"), ("NOSCORES", "zset", "ZSCAN")];
            if let Some((name, type_name, command)) = shorter.into_iter().find(|it| option.is(it.0))
            {
                if scanned != Some(type_name) {
                    return Err(format!("ERR {name} option can only be used in {command}").into());
                }
                options.omits_values = true;
                continue;
            }
            let value = args.value()?;
            if option.is("COUNT") {
                let count = usize::try_from(value.integer()?).ok().filter(|&count| count > 0);
                options.count = count.ok_or(Error::SYNTAX)?;
            } else if option.is("MATCH") {
                options.pattern = value.pattern()?;
            } else if option.is("TYPE") && scanned.is_none() {
                options.type_name = Some(value);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        glob::matches(self.pattern, name)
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
