//! The longest common subsequence of two strings.

use crate::{Arg, Args, Ctx, Cursor, Error, Result};

/// Bytes that are adjacent in both strings, and part of the subsequence.
struct Match {
    starts: [usize; 2],
    len: usize,
}

#[derive(Default)]
struct Options {
    wants_len: bool,
    wants_matches: bool,
    with_match_len: bool,
    min_match_len: i64,
}

pub(super) fn lcs(ctx: &mut Ctx<'_>, args: Args<'_>) -> Result {
    ctx.db.read(args[1]);
    ctx.db.read(args[2]);
    let string_at = |key: &[u8]| {
        let string = ctx.db.peek(key).map_or(Some(&[][..]), |entry| entry.value().as_string());
        string.ok_or(Error::new("ERR The specified keys must contain string values"))
    };
    let a = string_at(args[1])?;
    let b = string_at(args[2])?;
    let options = Options::parse(&args[3..])?;
    // The peers' limit allows four bytes a pair. Here a pair takes one bit, so it bounds the time.
    if (a.len() + 1).saturating_mul(b.len() + 1) > ctx.settings.max_string_len / 4 {
        let text = "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len";
        return Err(Error::new(text));
    }

    let mut matches = find_matches(a, b);
    let len = matches.iter().map(|found| found.len).sum();
    if options.wants_len {
        ctx.reply.count(len);
    } else if options.wants_matches {
        matches.retain(|found| found.len as i64 >= options.min_match_len);
        ctx.reply.map(2);
        ctx.reply.bulk("matches");
        ctx.reply.array(matches.len());
        for found in matches {
            ctx.reply.array(2 + usize::from(options.with_match_len));
            for start in found.starts {
                ctx.reply.array(2);
                ctx.reply.count(start);
                ctx.reply.count(start + found.len - 1);
            }
            if options.with_match_len {
                ctx.reply.count(found.len);
            }
        }
        ctx.reply.bulk("len");
        ctx.reply.count(len);
    } else {
        let parts = matches.iter().rev().map(|found| &a[found.starts[0]..][..found.len]);
        ctx.reply.bulk(parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

/// The pieces of the subsequence, last first.
///
/// This is the textbook table of lengths, of which only one row is kept. For the way back, each
/// cell leaves one bit: whether dropping a byte of `a` does better than dropping one of `b`. On a
/// tie `b` loses the byte, which picks the same subsequence as the peers.
fn find_matches(a: &[u8], b: &[u8]) -> Vec<Match> {
    let mut drops_a = vec![0u64; (a.len() * b.len()).div_ceil(64)];
    let mut row = vec![0u32; b.len()];
    let mut cell = 0;
    for byte_of_a in a {
        let mut left = 0;
        let mut diagonal = 0;
        for (length, byte_of_b) in row.iter_mut().zip(b) {
            let above = *length;
            drops_a[cell / 64] |= u64::from(above > left) << (cell % 64);
            *length = if byte_of_a == byte_of_b { diagonal + 1 } else { above.max(left) };
            (left, diagonal) = (*length, above);
            cell += 1;
        }
    }

    let mut matches = Vec::new();
    let mut i = a.len();
    let mut j = b.len();
    while i > 0 && j > 0 {
        let pairs = a[..i].iter().rev().zip(b[..j].iter().rev());
        let len = pairs.take_while(|(one, other)| one == other).count();
        let cell = (i - 1) * b.len() + (j - 1);
        if len > 0 {
            (i, j) = (i - len, j - len);
            matches.push(Match { starts: [i, j], len });
        } else if drops_a[cell / 64] & (1 << (cell % 64)) != 0 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    matches
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self> {
        let mut options = Self::default();
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            if option.is("LEN") {
                options.wants_len = true;
            } else if option.is("IDX") {
                options.wants_matches = true;
            } else if option.is("WITHMATCHLEN") {
                options.with_match_len = true;
            } else if option.is("MINMATCHLEN") {
                options.min_match_len = args.value()?.integer()?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if options.wants_len && options.wants_matches {
            let text = "ERR If you want both the length and indexes, please just use IDX.";
            return Err(Error::new(text));
        }
        Ok(options)
    }
}
