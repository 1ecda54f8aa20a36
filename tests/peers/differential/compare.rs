//! When two replies agree. They must be equal, but for the cases in [`Rule`].

use regent_tests::{Frame, Reply, show};

use crate::Command;

/// How far apart the two servers may run the same command, on an overloaded machine.
const CLOCK_TOLERANCE_MS: u64 = 60_000;

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Exact,
    /// The elements, in groups of this many, come in the order of a hash table.
    Unordered(usize),
    /// Random picks: as many as the peer's, all from the collection, and distinct if they must be.
    Sample,
    /// A slice of an undefined order: only its length is known.
    SameLength,
    /// Times, with this many milliseconds to their unit.
    Clock(u64),
    /// Two forms depend on a value's past in the peer: a whole number is `embstr` after
    /// `INCRBYFLOAT`, and a list that has shrunk is `quicklist` for as long as it has two nodes.
    Encoding,
    /// A stream ID made from the clock.
    ClockId,
    /// Stream reports, with times and a count of the peer's internal tree nodes among their fields.
    StreamReport,
    /// Pending entries, each with its idle time in third place.
    PendingEntries,
}

/// Puts a command between those that its comparison needs.
pub fn with_context(command: Command) -> Vec<Command> {
    if command.name() == "XADD" && command.has("*") {
        return vec![command, Command::new("DEL clock")];
    }
    if command.name().starts_with("SORT") {
        // Redict's SORT trips over a range error that an earlier command left in `errno`, which
        // parsing a score clears. It also leaves a sorted set in its large form until it is rebuilt.
        let (key, clear) = (command.arg(1), Command::new("ZADD missing XX 0 member"));
        let rebuild = Command::new([b"ZRANGESTORE", key, key, b"0", b"-1"]);
        return vec![clear, Command::new([b"TYPE", key]), command, rebuild];
    }
    let sweep = (command.name() == "RANDOMKEY").then(crate::pair::sweep_expired_keys);
    let context = context_for(&command).map(with_context).unwrap_or_default();
    sweep.into_iter().chain(context).chain([command]).collect()
}

/// `context` is the peer's reply to the command before.
pub fn agree(command: &Command, context: &Frame, ours: &Frame, theirs: &Frame) -> bool {
    if ours == theirs {
        return true;
    }
    // Where Redict names itself in a script's error, Regent has the name that clients look for.
    if command.name().starts_with("EVAL") && show(ours) == show(theirs).replace("edict", "edis") {
        return true;
    }
    if std::mem::discriminant(ours) != std::mem::discriminant(theirs) || ours.as_error().is_some() {
        return false;
    }
    match rule_for(command, context) {
        Rule::Exact => false,
        Rule::Unordered(group) => sorted(&leaves(ours), group) == sorted(&leaves(theirs), group),
        Rule::Sample => same_shape(ours, theirs) && is_sample(command, ours, context),
        Rule::SameLength => ours.items().len() == theirs.items().len(),
        Rule::Clock(unit_ms) => all_pairs(&leaves(ours), &leaves(theirs), |_, a, b| {
            a == b || is_near(a, b, CLOCK_TOLERANCE_MS / unit_ms)
        }),
        Rule::Encoding => matches!(
            (ours.bytes(), theirs.bytes()),
            (b"int", b"embstr") | (b"listpack", b"quicklist") | (b"quicklist", b"listpack")
        ),
        Rule::ClockId => is_near(&id_time(ours), &id_time(theirs), CLOCK_TOLERANCE_MS),
        Rule::StreamReport => reports_agree(&Frame::Null, ours, theirs),
        Rule::PendingEntries => entries_agree(ours, theirs, 2),
    }
}

/// Whether two replies are built of the same types, whatever their values.
pub fn same_shape(ours: &Frame, theirs: &Frame) -> bool {
    std::mem::discriminant(ours) == std::mem::discriminant(theirs)
        && all_pairs(&children(ours), &children(theirs), |_, a, b| same_shape(a, b))
}

/// The strings and numbers in a reply, however they are nested.
pub fn leaves(frame: &Frame) -> Vec<&Frame> {
    match frame {
        Frame::Array(_) | Frame::Set(_) | Frame::Map(_) => {
            children(frame).into_iter().flat_map(leaves).collect()
        }
        _ => vec![frame],
    }
}

pub fn sorted(leaves: &[&Frame], group: usize) -> Vec<Vec<String>> {
    let show_all = |group: &[&Frame]| group.iter().copied().map(show).collect();
    let mut groups: Vec<Vec<String>> = leaves.chunks(group).map(show_all).collect();
    groups.sort();
    groups
}

/// A command whose reply says how far to trust the order, or what a sample may hold.
fn context_for(command: &Command) -> Option<Command> {
    let key = command.arg(1);
    Some(match command.name() {
        "HGETALL" | "HKEYS" | "HVALS" | "SMEMBERS" => {
            Command::new([b"OBJECT", &b"ENCODING"[..], key])
        }

        "SRANDMEMBER" => Command::new([b"SMEMBERS", key]),
        "HRANDFIELD" => Command::new([b"HGETALL", key]),
        "ZRANDMEMBER" => Command::new([b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]),
        "RANDOMKEY" => Command::new("KEYS *"),
        _ => return None,
    })
}

fn rule_for(command: &Command, context: &Frame) -> Rule {
    match (command.name(), context.as_str().unwrap_or_default()) {
        ("HGETALL" | "HKEYS" | "HVALS", "listpack") | ("SMEMBERS", "intset") => Rule::Exact,
        ("HGETALL", _) => Rule::Unordered(2),
        ("HKEYS" | "HVALS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "KEYS", _) => {
            Rule::Unordered(1)
        }
        ("PUBSUB", _) if command.has("CHANNELS") => Rule::Unordered(1),
        ("SORT" | "SORT_RO", kind) if has_undefined_order(command, kind) => {
            if command.has("LIMIT") { Rule::SameLength } else { Rule::Unordered(1) }
        }
        ("SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY", _) => Rule::Sample,
        ("TTL" | "EXPIRETIME", _) => Rule::Clock(1000),
        ("PTTL" | "PEXPIRETIME", _) => Rule::Clock(1),
        ("HTTL" | "HEXPIRETIME", _) => Rule::Clock(1000),
        ("HPTTL" | "HPEXPIRETIME", _) => Rule::Clock(1),
        ("OBJECT", _) if command.has("IDLETIME") => Rule::Clock(1000),
        ("XADD", _) if command.has("*") => Rule::ClockId,
        ("OBJECT", _) if command.has("ENCODING") => Rule::Encoding,
        ("XINFO", _) => Rule::StreamReport,
        ("XPENDING", _) if command.len() > 3 => Rule::PendingEntries,
        _ => Rule::Exact,
    }
}

/// SORT leaves ties between text weights undefined, and a set that it is told not to sort.
fn has_undefined_order(command: &Command, kind: &str) -> bool {
    let is_unsorted = command.after("BY").any(|at| !command.arg(at).contains(&b'*'));
    let has_ties = command.has("BY") && command.has("ALPHA") && !is_unsorted;
    !command.has("STORE") && (has_ties || (is_unsorted && kind == "set"))
}

fn is_sample(command: &Command, sample: &Frame, collection: &Frame) -> bool {
    let has_values = matches!(command.name(), "HRANDFIELD" | "ZRANDMEMBER");
    let group = if command.len() == 4 { 2 } else { 1 };
    let collection = sorted(&leaves(collection), if has_values { 2 } else { 1 });
    let picks = sorted(&leaves(sample), group);
    let may_repeat = command.integer(2).is_some_and(|count| count < 0);
    picks.iter().all(|pick| collection.binary_search_by(|entry| entry[..group].cmp(pick)).is_ok())
        && (may_repeat || picks.windows(2).all(|pair| pair[0] != pair[1]))
}

/// `label` is what precedes the two values in their reports.
fn reports_agree(label: &Frame, ours: &Frame, theirs: &Frame) -> bool {
    match (label.as_str().unwrap_or_default(), ours) {
        _ if ours == theirs => true,
        ("radix-tree-nodes", _) => same_shape(ours, theirs),
        ("idle" | "inactive" | "seen-time" | "active-time", _) => {
            is_near(ours, theirs, CLOCK_TOLERANCE_MS)
        }
        // The delivery time is last but one, in a group's list and in a consumer's.
        ("pending", Frame::Array(entries)) if !entries.is_empty() => {
            entries_agree(ours, theirs, entries[0].items().len() - 2)
        }
        _ => {
            let fields = children(ours);
            let agree_at = |at: usize, a: &Frame, b: &Frame| {
                reports_agree(at.checked_sub(1).map_or(&Frame::Null, |at| fields[at]), a, b)
            };
            !fields.is_empty()
                && same_shape(ours, theirs)
                && all_pairs(&fields, &children(theirs), agree_at)
        }
    }
}

fn entries_agree(ours: &Frame, theirs: &Frame, time_at: usize) -> bool {
    all_pairs(&children(ours), &children(theirs), |_, ours, theirs| {
        all_pairs(&children(ours), &children(theirs), |at, a, b| {
            a == b || (at == time_at && is_near(a, b, CLOCK_TOLERANCE_MS))
        })
    })
}

/// Negative numbers are codes, such as "no expiry", and are never near anything.
fn is_near(ours: &Frame, theirs: &Frame, tolerance: u64) -> bool {
    let both = ours.as_integer().zip(theirs.as_integer());
    both.is_some_and(|(a, b)| a >= 0 && b >= 0 && a.abs_diff(b) <= tolerance)
}

fn id_time(id: &Frame) -> Frame {
    let time_ms = id.as_str().and_then(|id| id.strip_suffix("-0")?.parse().ok());
    time_ms.map_or(Frame::Null, Frame::Integer)
}

fn children(frame: &Frame) -> Vec<&Frame> {
    match frame {
        Frame::Array(items) | Frame::Set(items) => items.iter().collect(),
        Frame::Map(pairs) => pairs.iter().flat_map(|(name, value)| [name, value]).collect(),
        _ => Vec::new(),
    }
}

fn all_pairs(
    ours: &[&Frame],
    theirs: &[&Frame],
    agree: impl Fn(usize, &Frame, &Frame) -> bool,
) -> bool {
    ours.len() == theirs.len() && (0..ours.len()).all(|at| agree(at, ours[at], theirs[at]))
}
