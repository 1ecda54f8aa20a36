//! The keys that permissions are checked for are the keys that a command touches.
//!
//! Random requests run on a database whose keys, groups and members are all named like options. The
//! lookups and changes that each one makes are compared with what its row declares.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::testing::Session;
use crate::{Flags, KeyFlags, Spec};

/// The requests of a family of commands.
struct Shape {
    commands: &'static str,
    /// Commands that give a key its value. `K` is the key, and `S` is a secret that only it holds.
    fill: &'static str,
    /// In these three, `N` is any of [`NAMES`], and `|` separates choices.
    start: &'static str,
    /// Any number of these follow, in any order.
    options: &'static str,
    end: &'static str,
}

const NAMES: [&str; 14] = [
    "streams",
    "STREAMS",
    "group",
    "count",
    "block",
    "noack",
    "store",
    "storedist",
    "get",
    "by",
    "limit",
    "left",
    "weights",
    "1",
];
const REQUESTS_PER_COMMAND: usize = 300;

const STRING: &str = "SET K S";
const LIST: &str = "RPUSH K S get store";
const SET: &str = "SADD K S";
const ZSET: &str = "ZADD K 1 S";
const PLACES: &str = "GEOADD K 1 1 S 1 1 store 1 1 storedist 1 1 count";
const STREAM: &str = "XADD K 1 f S\nXGROUP CREATE K streams 0\nXGROUP CREATE K group 0\n\
    XGROUP CREATE K STREAMS $\nXGROUP CREATE K count 0";

const COUNTED: &str = "1 N|2 N N|3 N N N";
const COUNTED_AFTER_TIMEOUT: &str = "0 1 N|1 2 N N|2 3 N N N";
const COUNTED_AFTER_KEY: &str = "N 1 N|N 2 N N";
const STREAMS: &str = "STREAMS N 0|streams N N 0 0|STREAMS N >|streams N N > >|STREAMS N N $ 9";
const SORTING: &str = "BY N|BY *|GET N|GET *|GET #|LIMIT 0 2|DESC";
const NEAR: &str = "STORE N|STOREDIST N|COUNT 1|ASC";

const SHAPES: [Shape; 21] = [
    shape("set", STRING, "N N", "GET|XX|NX|EX 100|KEEPTTL|IFNE get|IFEQ N", ""),
    shape("bitfield", STRING, "N", "GET u8 0|SET u8 0 1|INCRBY u8 0 1|OVERFLOW SAT", ""),
    shape("mset msetnx", STRING, "N N", "N N", ""),
    shape("msetex", STRING, "1 N N|2 N N N N", "EX 100", ""),
    shape("bitop", STRING, "OR N N", "N", ""),
    shape("blpop brpop", LIST, "N", "N", "0"),
    shape("lmpop", LIST, COUNTED, "", "LEFT|RIGHT COUNT 2"),
    shape("blmpop", LIST, COUNTED_AFTER_TIMEOUT, "", "LEFT|RIGHT COUNT 2"),
    shape("sort", LIST, "N ALPHA|N ALPHA STORE N", SORTING, "|STORE N"),
    shape("sort_ro", LIST, "N ALPHA", SORTING, ""),
    shape("sintercard zintercard", SET, COUNTED, "LIMIT 1", ""),
    shape("bzpopmin bzpopmax", ZSET, "N", "N", "0"),
    shape("zmpop", ZSET, COUNTED, "", "MIN|MAX COUNT 2"),
    shape("bzmpop", ZSET, COUNTED_AFTER_TIMEOUT, "", "MIN|MAX COUNT 2"),
    shape("zunion zinter zdiff", ZSET, COUNTED, "", "|WITHSCORES|WEIGHTS 1|AGGREGATE MIN"),
    shape("zunionstore zinterstore zdiffstore", ZSET, COUNTED_AFTER_KEY, "", "|WEIGHTS 1 1"),
    shape("georadius", PLACES, "N 1 1 9 km", NEAR, ""),
    shape("georadiusbymember", PLACES, "N store 9 km|N storedist 9 km|N N 9 km", NEAR, ""),
    shape("geosearchstore", PLACES, "N N FROMMEMBER store BYRADIUS 9 km", "STOREDIST|ASC", ""),
    shape("xread", STREAM, "", "COUNT 1|BLOCK 0", STREAMS),
    shape(
        "xreadgroup",
        STREAM,
        "GROUP N N|COUNT 1 GROUP streams N|NOACK GROUP N N|BLOCK 0 GROUP STREAMS N",
        "COUNT 1|BLOCK 0|NOACK|GROUP streams N|CLAIM 1",
        STREAMS,
    ),
];

/// These need only the right to read, as in the peers. They keep notes in the key, and leave what
/// it holds alone: a group's progress, a cached count, and the form of a sketch.
const TAKE_NOTES: [&str; 3] = ["xreadgroup", "pfcount", "pfdebug"];

thread_local! {
    static LOOKUPS: RefCell<BTreeSet<Vec<u8>>> = const { RefCell::new(BTreeSet::new()) };
}

pub(crate) fn record_lookup(key: &[u8]) {
    LOOKUPS.with_borrow_mut(|keys| keys.insert(key.to_vec()));
}

const fn shape(
    commands: &'static str,
    fill: &'static str,
    start: &'static str,
    options: &'static str,
    end: &'static str,
) -> Shape {
    Shape { commands, fill, start, options, end }
}

impl Shape {
    fn has(&self, spec: &Spec) -> bool {
        self.commands.split(' ').any(|name| name == spec.name)
    }

    /// A third of the requests are damaged, since a refused one must touch no other key either.
    fn arguments(&self, rng: &mut Rng) -> Vec<&'static str> {
        let mut parts = vec![self.start];
        parts.extend(std::iter::repeat_n(self.options, rng.usize(..4)));
        parts.push(self.end);
        let mut words = Vec::new();
        for part in parts {
            let choices: Vec<_> = part.split('|').collect();
            for word in choices[rng.usize(..choices.len())].split_whitespace() {
                words.push(if word == "N" { any_name(rng) } else { word });
            }
        }
        let at = rng.usize(..words.len());
        match rng.u8(..12) {
            0 => words.insert(at, any_name(rng)),
            1 => words[at] = any_name(rng),
            2 => words[at] = ["0", "2", "9", "-1", "02", "+2"][rng.usize(..6)],
            3 => drop(words.remove(at)),
            _ => {}
        }
        words
    }
}

fn any_name(rng: &mut Rng) -> &'static str {
    NAMES[rng.usize(..NAMES.len())]
}

fn secret_of(key: &str) -> String {
    format!("<{key}>")
}

fn seeded() -> Rng {
    let seed = std::env::var("PROPTEST_RNG_SEED").ok().and_then(|seed| seed.parse().ok());
    Rng::with_seed(seed.unwrap_or(1))
}

/// A database that can be put back as it was.
struct Bench {
    session: Session,
    fill: &'static str,
    /// Each key's `DUMP`, before any request.
    original: BTreeMap<&'static str, String>,
    empty: Session,
}

impl Bench {
    fn new(fill: &'static str) -> Self {
        let mut bench = Self {
            session: Session::new(),
            fill,
            original: BTreeMap::new(),
            empty: Session::new(),
        };
        bench.session.reads_all_keys = false;
        for key in NAMES {
            bench.refill(key);
            bench.original.insert(key, bench.session.run(&format!("DUMP {key}")));
        }
        bench
    }

    fn refill(&mut self, key: &str) {
        self.session.run(&format!("DEL {key}"));
        for line in self.fill.lines().filter(|_| NAMES.contains(&key)) {
            let words = line.split(' ').map(|word| match word {
                "K" => key.to_owned(),
                "S" => secret_of(key),
                _ => word.to_owned(),
            });
            self.session.check(&words.collect::<Vec<_>>().join(" "));
        }
    }

    /// Returns whether the request was served.
    fn check(&mut self, spec: &Spec, arguments: &[&str]) -> bool {
        let words: Vec<_> = spec.name.split('|').chain(arguments.iter().copied()).collect();
        if !spec.accepts_arg_count(words.len()) {
            return false;
        }
        let request = words.join(" ");
        let checked = checked_keys(spec, &words);
        let (reply, touched) = run(&mut self.session, &request);
        for key in &touched {
            assert!(checked.contains_key(&**key), "`{request}` looks at `{key}` unchecked");
        }
        if let Some(retry) = self.session.block.take().and_then(|block| block.retry_as) {
            let retry: Vec<_> = retry.iter().map(|word| str::from_utf8(word).unwrap()).collect();
            assert_eq!(checked_keys(spec, &retry), checked, "`{request}` wakes for other keys");
        }

        let mut shown = vec![("", reply.clone())];
        for key in &touched {
            let now = self.session.run(&format!("DUMP {key}"));
            if now != self.original.get(&**key).map_or("nil", String::as_str) {
                let writes = KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE;
                let may_write = checked[&**key].intersects(writes);
                assert!(may_write || TAKE_NOTES.contains(&spec.name), "`{request}` writes `{key}`");
                shown.push((key, now));
            }
            self.refill(key);
        }
        for (key, _) in checked.iter().filter(|(_, flags)| !flags.contains(KeyFlags::ACCESS)) {
            let secret = secret_of(key);
            let leaks = shown.iter().any(|(place, text)| place != key && text.contains(&secret));
            assert!(!leaks, "`{request}` reads `{key}` without the right to");
        }

        if reply.starts_with("-ERR") || reply.starts_with("-WRONG") || reply.starts_with("-NO") {
            return false;
        }
        // Some commands stop at the first key that exists.
        let (_, otherwise_touched) = run(&mut self.empty, &request);
        self.empty.check("FLUSHALL");
        for key in checked.keys() {
            let is_used = touched.contains(*key) || otherwise_touched.contains(*key);
            assert!(is_used, "`{request}` is checked for `{key}`, which it does not use");
        }
        true
    }
}

fn checked_keys<'a>(spec: &Spec, words: &[&'a str]) -> BTreeMap<&'a str, KeyFlags> {
    let args: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
    let mut keys = BTreeMap::new();
    for (index, flags) in spec.find_keys(&args).unwrap_or_default() {
        *keys.entry(words[index]).or_default() |= flags;
    }
    keys
}

/// The reply, and the keys that were looked up or are waited for.
fn run(session: &mut Session, request: &str) -> (String, BTreeSet<String>) {
    LOOKUPS.take();
    let reply = session.run(request);
    let mut keys = LOOKUPS.take();
    keys.extend(session.block.iter().flat_map(|block| block.keys.iter().map(|key| key.to_vec())));
    (reply, keys.into_iter().map(|key| String::from_utf8(key).unwrap()).collect())
}

#[test]
fn keys_that_depend_on_the_arguments_are_checked_as_they_are_used() {
    let mut rng = seeded();
    for command in crate::all() {
        let spec = &command.spec;
        let Some(shape) = SHAPES.iter().find(|shape| shape.has(spec)) else {
            let is_fixed = !spec.flags.contains(Flags::MOVABLEKEYS) && spec.key_finder.is_none();
            assert!(is_fixed, "{} needs a row in SHAPES", spec.name);
            continue;
        };
        let mut bench = Bench::new(shape.fill);
        let requests = (0..REQUESTS_PER_COMMAND).map(|_| shape.arguments(&mut rng));
        let served = requests.filter(|arguments| bench.check(spec, arguments)).count();
        assert!(served >= REQUESTS_PER_COMMAND / 20, "{} served only {served}", spec.name);
    }
}

#[test]
fn no_command_touches_a_key_that_its_row_does_not_declare() {
    let mut rng = seeded();
    let commands = crate::all();
    for fill in [STRING, LIST, SET, ZSET, STREAM, "HSET K get S", "PFADD K S"] {
        let mut bench = Bench::new(fill);
        for spec in commands.iter().map(|command| &command.spec) {
            if spec.key_specs.is_empty() {
                continue;
            }
            let fewest = spec.arity.unsigned_abs() as usize - spec.name.split('|').count();
            for _ in 0..12 {
                let count = fewest + if spec.arity < 0 { rng.usize(..3) } else { 0 };
                let word = |_| if rng.u8(..4) == 0 { "1" } else { any_name(&mut rng) };
                bench.check(spec, &(0..count).map(word).collect::<Vec<_>>());
            }
        }
    }
}
