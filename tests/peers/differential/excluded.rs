//! Commands that are never sent, because two copies of Redict would not agree on them either, or
//! because they would take too much memory or time. Damage to a command can produce any of them.

use crate::Command;
use crate::words::{DATABASES, LIFETIME_MARK, is_usual_key};

pub fn is_excluded(command: &Command) -> bool {
    if may_store_negative_zero(command) {
        return true;
    }
    // Redict reads past the end of a HyperLogLog that stops in the middle of an opcode.
    let appends = command
        .iter()
        .any(|word| word.to_ascii_uppercase().windows(6).any(|part| part == b"APPEND"));
    if appends && command.iter().any(|word| word.starts_with(b"hll")) {
        return true;
    }
    // For a negative offset, Redict's answer depends on the sorted set's form. Regent's is empty.
    let is_negative = |at| command.integer(at).is_some_and(i64::is_negative);
    if command.name().contains("RANGE") && command.after("LIMIT").any(is_negative) {
        return true;
    }
    match command.name() {
        // Regent refuses a user with no name, whom an ACL file could not hold.
        "ACL" if command.has("SETUSER") => command.arg(2).is_empty(),
        // Redict finds keys by a count that the command itself would refuse.
        "ACL" => command.has("DRYRUN") && command.iter().any(|word| is_loose_count(word)),
        // An expired key is removed when next touched, and only the usual keys are swept.
        "SET" if !is_usual_key(command.arg(1)) => {
            ["EX", "PX", "EXAT", "PXAT"].iter().any(|option| command.has(option))
        }
        // A short lifetime ends during the test, and two equal ones compare by when they were set.
        "SET" | "GETEX" | "MSETEX" | "INCREX" | "HSETEX" | "HGETEX" => {
            command.after("EX").chain(command.after("PX")).any(|at| is_stray_lifetime(command, at))
        }
        "SETEX" | "PSETEX" | "EXPIRE" | "PEXPIRE" | "HEXPIRE" | "HPEXPIRE" => {
            is_stray_lifetime(command, 2)
        }
        "RESTORE" => {
            !command.has("ABSTTL")
                && (is_stray_lifetime(command, 2) || command.integer(2) > Some(i64::MAX / 2))
        }
        // Whether an entry has been idle for a short time depends on the test's speed.
        "XCLAIM" | "XAUTOCLAIM" => is_short_idle_time(command, 4),
        "XPENDING" => command.after("IDLE").any(|at| is_short_idle_time(command, at)),
        // IDs from the clock differ, so they go to one key, which is deleted at once.
        "XADD" => command.has("*") && command.arg(1) != b"clock",
        // Equal weights are left in no set order, which must not reach the data.
        "SORT" => command.has("STORE") && command.has("BY") && command.has("ALPHA"),
        // Ranges by name are undefined unless all scores are equal.
        "ZADD" if command.arg(1) == b"lexical" => {
            command.iter().skip(2).step_by(2).any(|score| score != b"0")
        }
        "ZRANGE" | "ZRANGESTORE" if command.has("BYLEX") => {
            command.arg(if command.name() == "ZRANGE" { 1 } else { 2 }) != b"lexical"
        }
        name if name.contains("LEX") => command.arg(1) != b"lexical",
        // Strings of hundreds of megabytes, and replies without end.
        "SETRANGE" | "SETBIT" => is_far_offset(command, 2),
        // Redict's own arithmetic overflows here, and saturates at the wrong end.
        "BITFIELD"
            if command.has("SAT")
                && command.after("SET").any(|at| command.integer(at + 2) < Some(i64::MIN / 2)) =>
        {
            true
        }
        "BITFIELD" => command
            .after("SET")
            .chain(command.after("INCRBY"))
            .any(|at| is_far_offset(command, at + 1)),
        "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" => {
            command.integer(2).is_some_and(|count| (i64::MIN + 1..-1000).contains(&count))
        }
        // Redict cuts this index to 32 bits, and so changes an item that it does not name.
        "LSET" => command.integer(2).is_some_and(|index| i32::try_from(index).is_err()),
        // Redict reads `+` again when it wakes, and fails if a group has made the stream empty.
        "XREAD" => command.has("BLOCK") && command.has("+"),
        // The final checks look at the first few databases only.
        "SELECT" | "SWAPDB" | "MOVE" | "COPY" => (1..command.len())
            .any(|at| command.integer(at).is_some_and(|db| (DATABASES as i64..16).contains(&db))),
        // Other subcommands are not the data commands' business.
        "DEBUG" => !command.arg(1).starts_with(b"DIGEST"),
        _ => false,
    }
}

/// Whether a blocking command might have a timeout other than "never".
pub fn may_time_out(command: &Command) -> bool {
    match command.name() {
        "XREAD" | "XREADGROUP" => command.after("BLOCK").any(|at| command.arg(at) != b"0"),
        "BLMPOP" | "BZMPOP" => command.arg(1) != b"0",
        _ => command.arg(command.len() - 1) != b"0",
    }
}

fn is_stray_lifetime(command: &Command, at: usize) -> bool {
    let is_accepted = |lifetime: &i64| (1..i64::MAX - 1).contains(lifetime);
    command.integer(at).filter(is_accepted).is_some_and(|lifetime| {
        lifetime % 100_000_000 != LIFETIME_MARK || lifetime == LIFETIME_MARK
    })
}

fn is_short_idle_time(command: &Command, at: usize) -> bool {
    command.integer(at).is_some_and(|idle_ms| (1..1_000_000).contains(&idle_ms))
}

fn is_far_offset(command: &Command, at: usize) -> bool {
    command.integer(at).is_some_and(|offset| (10_000..1 << 32).contains(&offset))
}

/// In Redict a score of -0 loses its sign whenever it passes through the compact form, even on the
/// way to the large one, or in a reload.
fn may_store_negative_zero(command: &Command) -> bool {
    let number = |word: &[u8]| str::from_utf8(word).ok()?.parse::<f64>().ok();
    match command.name() {
        "ZADD" | "ZINCRBY" => command.iter().any(|word| word == b"-0"),
        "ZUNIONSTORE" | "ZINTERSTORE" => command.after("WEIGHTS").any(|first| {
            command.iter().skip(first).filter_map(|word| number(word)).any(|weight| weight <= 0.0)
        }),
        _ => false,
    }
}

fn is_loose_count(word: &[u8]) -> bool {
    let starts_as_number =
        matches!(word.trim_ascii_start(), [b'0'..=b'9', ..] | [b'+', b'0'..=b'9', ..]);
    starts_as_number && resp_codec::parse_i64(word).is_none()
}
