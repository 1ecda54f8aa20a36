//! Where Valkey 9 and Redis 8 differ from Redict or from each other, so that Regent cannot be like
//! them all. `docs/compatibility.md` has each of these.

use regent_tests::Program::{self, Redis8, Valkey9};
use regent_tests::{Frame, Reply, show};

use crate::Command;
use crate::compare::{self, leaves, sorted};
use crate::words::is_usual_key;

/// Valkey's digest leaves out the expiries of fields, so they are compared and removed first.
pub const PERSIST_FIELDS: &str = "
local expiring = {}
for _, key in ipairs(redis.call('KEYS', '*')) do
    for _, field in ipairs(redis.call('TYPE', key).ok == 'hash' and redis.call('HKEYS', key) or {}) do
        if redis.call('HPERSIST', key, 'FIELDS', 1, field)[1] == 1 then
            table.insert(expiring, key .. ' ' .. field)
        end
    end
end
table.sort(expiring)
return expiring";

/// What Regent reports only once it is in use, with the value that says that it is not.
const IDLE_FIELDS: [(&str, &str); 8] = [
    ("databases", "\"alldbs\""),
    ("idmp-duration", "100"),
    ("idmp-maxsize", "100"),
    ("pids-tracked", "0"),
    ("iids-tracked", "0"),
    ("iids-added", "0"),
    ("iids-duplicates", "0"),
    ("nacked-count", "0"),
];

/// After entries were removed, each peer has its own way to tell how far a group is behind, and its
/// own time to free a node.
const ESTIMATES: [&str; 5] =
    ["lag", "entries-read", "max-deleted-entry-id", "radix-tree-keys", "radix-tree-nodes"];

const TIME_OPTIONS: [&str; 4] = ["EX", "PX", "EXAT", "PXAT"];
const EPOCH: Frame = Frame::Integer(-1);

/// The `rdb-version` in which Regent's payloads suit the peer.
pub fn format_of(peer: Program) -> Option<u16> {
    match peer {
        Valkey9 => Some(80),
        Redis8 => Some(14),
        _ => None,
    }
}

pub fn is_excluded(peer: Program, command: &Command) -> bool {
    let is_excluded_for_both = match command.name() {
        // They take no empty string for 0, and would then store nothing.
        "SORT" => command.has("STORE") && !command.has("ALPHA"),
        // If the entry with the last ID is gone, they read the one before it.
        "XREAD" => command.has("+"),
        // Each lets other conditions stand together.
        "SET" => {
            let comparisons = count_of(command, &["IFEQ", "IFNE", "IFDEQ", "IFDNE"]);
            comparisons > 0 && comparisons + count_of(command, &["NX", "XX"]) > 1
        }
        _ => false,
    };
    match peer {
        Valkey9 => is_excluded_for_both || is_excluded_for_valkey(command),
        Redis8 => is_excluded_for_both || is_excluded_for_redis(command),
        _ => false,
    }
}

fn is_excluded_for_valkey(command: &Command) -> bool {
    let name = command.name();
    // It takes no number in hexadecimal, or with a space before it.
    let is_odd_number = |word: &Vec<u8>| word.windows(2).any(|it| it == b"0x") || word == b" 1";
    // A key that is given a time in the past is `expired`, not `del`.
    if command.iter().any(is_odd_number) || (!name.starts_with('H') && has_past_time(command)) {
        return true;
    }
    // It takes no option after the fields.
    let words_per_field = if name == "HSETEX" { 2 } else { 1 };
    let has_more = |at: usize| {
        let count = command.integer(at).and_then(|count| usize::try_from(count).ok());
        count.is_some_and(|count| count.saturating_mul(words_per_field) < command.len() - at - 1)
    };
    if command.after("FIELDS").any(has_more) {
        return true;
    }
    match name {
        // In a transaction it spoils the whole of it.
        "WATCH" => true,
        // It refuses a type that it does not know.
        "SCAN" => command.after("TYPE").any(|at| {
            let kind = String::from_utf8_lossy(command.arg(at)).to_lowercase();
            !["string", "list", "set", "zset", "hash", "stream"].contains(&kind.as_str())
        }),
        // It takes a start without an end.
        "BITCOUNT" => command.len() == 3,
        // It checks the time before it looks for the key.
        "GETEX" => has_unusable_time(command),
        // It does not deny a database that does not exist.
        "ACL" => command.after("SELECT").any(|at| !matches!(command.integer(at), Some(0..16))),
        // It reads any word as FIELDS.
        "HTTL" | "HPTTL" | "HEXPIRETIME" | "HPEXPIRETIME" | "HPERSIST" | "HGETDEL" => {
            !command.arg(2).eq_ignore_ascii_case(b"FIELDS")
        }
        // It mistakes a key that is spelt like an option.
        "HSETEX" | "HGETEX" if !is_usual_key(command.arg(1)) => true,
        // It tests the conditions before it checks the time, and doubles a negative count.
        "HSETEX" => {
            has_unusable_time(command)
                || command.after("FIELDS").any(|at| command.integer(at) < Some(0))
        }
        // It takes a second polygon, and misses points in one that spans an ocean.
        "GEOSEARCH" if command.has("BYPOLYGON") => {
            let number = |word: &Vec<u8>| str::from_utf8(word).ok()?.parse::<f64>().ok();
            let mut coordinates =
                command.iter().filter(|word| word.contains(&b'.')).filter_map(number);
            count_of(command, &["BYPOLYGON"]) > 1
                || coordinates.any(|degrees| !(10.0..40.0).contains(&degrees))
        }
        // It removes each field as it reads it, which shows if one is named twice.
        "HGETEX" => {
            let is_repeat = |at| command[..at].contains(&command[at]);
            has_past_time(command) && (1..command.len()).any(is_repeat)
        }
        _ => false,
    }
}

fn is_excluded_for_redis(command: &Command) -> bool {
    let mut digests = command.after("IFDEQ").chain(command.after("IFDNE"));
    match command.name() {
        // These options are Valkey's, as is taking one twice.
        "HSETEX" if count_of(command, &["NX", "XX"]) > 0 || count_of(command, &["KEEPTTL"]) > 1 => {
            true
        }
        // How long an entry has been idle depends on the test's speed.
        "XREADGROUP" => command.after("CLAIM").any(|at| command.arg(at) != b"9000000"),
        // A field that is given a time in the past is `hdel`, not `hexpired`. It takes one condition.
        name if name.starts_with('H') => {
            has_past_time(command) || count_of(command, &["NX", "XX", "GT", "LT"]) > 1
        }
        // Such a key is `del`. With GET, it replies before it has checked a digest.
        "SET" | "MSETEX" | "INCREX" => {
            has_past_time(command)
                || (command.has("GET") && digests.any(|at| command.arg(at).len() != 16))
        }
        // It may stop short of the length, at the end of a node.
        "XTRIM" => {
            command.has("ACKED") && command.after("MAXLEN").any(|at| command.arg(at) != b"0")
        }
        _ => false,
    }
}

fn count_of(command: &Command, options: &[&str]) -> usize {
    options.iter().flat_map(|option| command.after(option)).count()
}

fn has_unusable_time(command: &Command) -> bool {
    let usable = times(command).filter(|time| (0..i64::MAX / 1000).contains(time));
    usable.count() < count_of(command, &TIME_OPTIONS)
}

fn has_past_time(command: &Command) -> bool {
    let is_in_ms =
        command.name().ends_with("PEXPIREAT") || count_of(command, &["PXAT", "ABSTTL"]) > 0;
    times(command).any(|time| time < 4_000_000_000 * if is_in_ms { 1000 } else { 1 })
}

/// The lifetimes and moments that a command gives.
fn times(command: &Command) -> impl Iterator<Item = i64> {
    let options = TIME_OPTIONS.into_iter().flat_map(|it| command.after(it));
    let is_restore = command.name() == "RESTORE" && command.has("ABSTTL");
    let second = (command.name().contains("EXPIRE") || is_restore).then_some(2);
    options.chain(second).filter_map(|at| command.integer(at))
}

/// Whether replies that [`compare::agree`] has refused differ only in one of the known ways.
pub fn agree(
    peer: Program,
    command: &Command,
    context: &Frame,
    ours: &Frame,
    theirs: &Frame,
) -> bool {
    if !Program::NEWEST.contains(&peer) {
        return false;
    }
    // Each words its errors, and orders its checks, in its own way.
    if ours.as_error().is_some() && theirs.as_error().is_some() {
        return true;
    }
    let agree_after = |change: fn(&Frame) -> Frame| {
        compare::agree(command, context, &change(ours), &change(theirs))
    };
    match command.name() {
        // Of two reasons to deny, either may be named.
        "ACL" if command.has("DRYRUN") => {
            let denials = [ours, theirs].map(show);
            denials.iter().all(|denial| denial.contains("has no permissions"))
                && denials.iter().any(|denial| denial.contains("access database"))
        }
        "ACL" | "XINFO" => agree_after(without_extras),
        "SORT" | "SORT_RO" => show(theirs).contains("converted into double"),
        "XREADGROUP" if command.has("CLAIM") => agree_after(with_claims_in_order),
        // A script may catch an error, and return its words.
        "EVAL" | "EVAL_RO" => {
            show(ours).replace("Lua redis lib command", "Command") == show(theirs)
        }
        "DEBUG" => peer == Valkey9,
        // Strings change their form at other lengths, and a hash with expiries has other forms.
        "OBJECT" => match [ours, theirs].map(|reply| reply.as_str().unwrap_or_default()) {
            ["raw" | "embstr", "raw" | "embstr"] => true,
            // Valkey makes room for a long member even if `XX` then keeps it out.
            ["listpack", "skiplist"] => peer == Valkey9,
            ["listpackex", "listpack" | "hashtable"] | ["listpack", "listpackex"] => true,
            // Valkey's stays large after its last expiry has gone.
            ["listpack", "hashtable"] => peer == Valkey9 && command.arg(2).starts_with(b"hash"),
            _ => false,
        },
        name @ ("HGETALL" | "HKEYS" | "HVALS") => {
            let group = if name == "HGETALL" { 2 } else { 1 };
            compare::same_shape(ours, theirs)
                && sorted(&leaves(ours), group) == sorted(&leaves(theirs), group)
        }
        name if name.starts_with("GEO") && peer == Redis8 => agree_after(with_shortest_numbers),
        _ => false,
    }
}

/// The peers disagree on which new commands report a miss, and on the order of one command's events.
pub fn settle_messages(peer: Program, messages: &mut Vec<Frame>) {
    if Program::NEWEST.contains(&peer) {
        messages.retain(|message| !show(message).contains("keymiss"));
        messages.sort_by_cached_key(show);
    }
}

/// Released entries may be claimed in any order, and have been idle since 1970.
fn with_claims_in_order(reply: &Frame) -> Frame {
    match reply {
        Frame::Array(items) => {
            let mut items: Vec<_> = items.iter().map(with_claims_in_order).collect();
            let is_released =
                |entry: &Frame| entry.as_array().is_some_and(|it| it.contains(&EPOCH));
            let released = items.iter().take_while(|entry| is_released(entry)).count();
            items[..released].sort_by_cached_key(show);
            Frame::Array(items)
        }
        Frame::Map(pairs) => Frame::Map(
            pairs
                .iter()
                .map(|(key, entries)| (key.clone(), with_claims_in_order(entries)))
                .collect(),
        ),
        Frame::Integer(1_000_000_000_000..10_000_000_000_000) => EPOCH,
        other => other.clone(),
    }
}

fn without_extras(report: &Frame) -> Frame {
    let is_extra = |name: &Frame, value: &Frame| {
        name.as_str().is_some_and(|name| {
            ESTIMATES.contains(&name) || IDLE_FIELDS.contains(&(name, &show(value)))
        })
    };
    match report {
        Frame::Map(pairs) => {
            let kept = pairs.iter().filter(|(name, value)| !is_extra(name, value));
            Frame::Map(kept.map(|(name, value)| (name.clone(), without_extras(value))).collect())
        }
        Frame::Array(items) => {
            let kept = items.chunks(2).filter(|pair| !matches!(pair, [a, b] if is_extra(a, b)));
            Frame::Array(kept.flatten().map(without_extras).collect())
        }
        other => other.clone(),
    }
}

/// Redis 8 writes the same coordinates with fewer digits.
fn with_shortest_numbers(reply: &Frame) -> Frame {
    let number = match reply {
        Frame::Array(_) => {
            return Frame::Array(reply.items().iter().map(with_shortest_numbers).collect());
        }
        Frame::Double(number) => Some(*number),
        _ => reply.as_str().and_then(|text| text.parse().ok()),
    };
    // Below 0.1, the 17 decimals of the others no longer hold all of a number.
    number
        .map_or_else(|| reply.clone(), |number: f64| Frame::Simple(format!("{number:.13}").into()))
}
