//! Settings whose values have parts.

use bitflags::bitflags;
use resp_codec::parse_u64;
pub use wire::HostPort;

use crate::choices::choose;
use crate::syntax::{
    Host, Syntax, WRONG_ARITY, Words, parse_bytes, parse_number, spell_bytes, spell_word,
};

/// Save once `changes` writes have been made and `seconds` have passed since the last save.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

/// How much unsent output a client may have. Zero turns a limit off.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    /// May be exceeded for `soft_seconds` on end.
    pub soft_bytes: usize,
    pub soft_seconds: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// The memory that all clients may hold together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(usize),
    PercentOfMaxmemory(u8),
}

impl ClientMemoryLimit {
    /// The limit in bytes, or zero for none.
    pub fn bytes(self, maxmemory: usize) -> usize {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::PercentOfMaxmemory(percent) => {
                (maxmemory as u128 * u128::from(percent) / 100) as usize
            }
        }
    }
}

bitflags! {
    /// The options of `SHUTDOWN` that a signal stands for.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1 << 0;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        const FAILOVER = 1 << 4;
        /// Valkey heeds it only in cluster mode.
        const SAFE = 1 << 5;
    }

    /// The classes of keyspace notification, and the kinds of channel that carry them.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u32 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const ZSET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW_KEY = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
        const OVERWRITTEN = 1 << 14;
        const TYPE_CHANGED = 1 << 15;
        /// Redis 8's arrays, of which there are none.
        const ARRAY = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
        /// The four kinds of channel that name the fields of a hash.
        const FIELD_CHANNELS = 15 << 17;
        /// What `A` stands for: every class but new, overwritten and missing keys.
        const ALL_CLASSES = (1 << 10) - 1;
    }
}

/// A process title with `{variables}` in it. `{{` is a literal brace.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TitleTemplate(String);

impl TitleTemplate {
    pub const VARIABLES: [&str; 7] =
        ["title", "listen-addr", "server-mode", "port", "tls-port", "unixsocket", "config-file"];

    /// The title, with each of [`Self::VARIABLES`] replaced by what `value_of` says.
    pub fn expand(&self, value_of: impl Fn(&str) -> String) -> String {
        Self::try_expand(&self.0, value_of).expect("a template is checked when it is made")
    }

    fn try_expand(mut rest: &str, value_of: impl Fn(&str) -> String) -> Option<String> {
        let mut title = String::new();
        while let Some((literal, after_brace)) = rest.split_once('{') {
            title.push_str(literal);
            if let Some(after_escape) = after_brace.strip_prefix('{') {
                title.push('{');
                rest = after_escape;
                continue;
            }
            let (variable, after_variable) = after_brace.split_once('}')?;
            if !Self::VARIABLES.contains(&variable) {
                return None;
            }
            title.push_str(&value_of(variable));
            rest = after_variable;
        }
        title.push_str(rest);
        Some(title.trim().to_owned())
    }
}

/// The syntax of the types in this module, each of which has only one.
pub(crate) struct Custom;

fn joined(words: impl IntoIterator<Item = impl ToString>) -> Vec<u8> {
    words.into_iter().map(|word| word.to_string()).collect::<Vec<_>>().join(" ").into_bytes()
}

impl Syntax<Vec<SavePoint>> for Custom {
    const IS_LIST: bool = true;
    const ADDS_UP: bool = true;

    fn parse(&self, words: &Words) -> Result<Vec<SavePoint>, String> {
        let point = |pair: &Words| {
            let [seconds, changes] = pair else { return None };
            let seconds = parse_number(seconds).filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: parse_number(changes)? })
        };
        let points: Option<_> = words.chunks(2).map(point).collect();
        points.ok_or_else(|| "Invalid save parameters".into())
    }

    /// The first line replaces the default, later ones add to it, and an empty one clears it.
    fn update(
        &self,
        value: &mut Vec<SavePoint>,
        words: &Words,
        is_repeat: bool,
    ) -> Result<(), String> {
        let points: Vec<SavePoint> = self.parse(words)?;
        if !is_repeat || points.is_empty() {
            value.clear();
        }
        value.extend(points);
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        joined(value.iter().flat_map(|point| [point.seconds, point.changes]))
    }

    fn spell(&self, value: &Vec<SavePoint>) -> Vec<String> {
        if value.is_empty() {
            return vec![spell_word(b"")];
        }
        value.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect()
    }

    fn describe(&self) -> String {
        "pairs of seconds and changes".into()
    }
}

impl Syntax<Option<HostPort>> for Custom {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<Option<HostPort>, String> {
        let (host, port) = match words {
            [] => return Ok(None),
            [host, port] => (*host, *port),
            _ => return Err(WRONG_ARITY.into()),
        };
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port = parse_number(port);
        Ok(Some(HostPort { host: Host.parse(&[host])?, port: port.ok_or("Invalid master port")? }))
    }

    fn show(&self, value: &Option<HostPort>) -> Vec<u8> {
        joined(value.iter().map(|HostPort { host, port }| format!("{host} {port}")))
    }

    fn spell(&self, value: &Option<HostPort>) -> Vec<String> {
        let line = |to: &HostPort| format!("{} {}", spell_word(to.host.as_bytes()), to.port);
        value.iter().map(line).collect()
    }

    fn describe(&self) -> String {
        "host and port, or `no one`".into()
    }
}

impl OutputLimits {
    /// `replica_word` differs between files and replies.
    fn by_class(&self, replica_word: &'static str) -> [(&'static str, OutputLimit); 3] {
        [("normal", self.normal), (replica_word, self.replica), ("pubsub", self.pubsub)]
    }
}

impl Syntax<OutputLimits> for Custom {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, words, false).map(|()| limits)
    }

    /// Classes that are not named keep their limits.
    fn update(&self, value: &mut OutputLimits, words: &Words, _: bool) -> Result<(), String> {
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => Err("Invalid client class specified in buffer limit configuration.")?,
            };
            let size = |word| usize::try_from(parse_bytes(word)?).ok();
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
                (size(hard), size(soft), parse_number(seconds))
            else {
                Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.")?
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        joined(value.by_class("slave").map(|(class, limit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
        }))
    }

    fn spell(&self, value: &OutputLimits) -> Vec<String> {
        let line = |(class, limit): (&str, OutputLimit)| {
            let [hard, soft] = [limit.hard_bytes, limit.soft_bytes].map(|n| spell_bytes(n as u64));
            format!("{class} {hard} {soft} {}", limit.soft_seconds)
        };
        value.by_class("replica").map(line).into()
    }

    fn describe(&self) -> String {
        "class, hard size, soft size and seconds".into()
    }
}

impl Syntax<ClientMemoryLimit> for Custom {
    fn parse(&self, words: &Words) -> Result<ClientMemoryLimit, String> {
        const MALFORMED: &str = "argument must be a memory or percent value";
        let Some(percent) = words[0].strip_suffix(b"%") else {
            let bytes = parse_bytes(words[0]).and_then(|bytes| usize::try_from(bytes).ok());
            return Ok(ClientMemoryLimit::Bytes(bytes.ok_or(MALFORMED)?));
        };
        match parse_u64(percent).ok_or(MALFORMED)? {
            0 => Ok(ClientMemoryLimit::Bytes(0)),
            percent @ ..=100 => Ok(ClientMemoryLimit::PercentOfMaxmemory(percent as u8)),
            _ => Err("percentage argument must be less or equal to 100".into()),
        }
    }

    fn show(&self, value: &ClientMemoryLimit) -> Vec<u8> {
        match value {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into_bytes(),
            ClientMemoryLimit::PercentOfMaxmemory(percent) => format!("{percent}%").into_bytes(),
        }
    }

    fn describe(&self) -> String {
        "size, or percentage of `maxmemory`".into()
    }
}

const SHUTDOWN_WORDS: [(&str, ShutdownFlags); 7] = [
    ("default", ShutdownFlags::empty()),
    ("save", ShutdownFlags::SAVE),
    ("nosave", ShutdownFlags::NOSAVE),
    ("now", ShutdownFlags::NOW),
    ("force", ShutdownFlags::FORCE),
    ("failover", ShutdownFlags::FAILOVER),
    ("safe", ShutdownFlags::SAFE),
];

impl Syntax<ShutdownFlags> for Custom {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<ShutdownFlags, String> {
        let mut flags = choose(&SHUTDOWN_WORDS, words.first().copied().unwrap_or_default())?;
        for word in &words[1..] {
            flags |= choose(&SHUTDOWN_WORDS, word)?;
        }
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(flags)
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        let is_named = |flag: ShutdownFlags| flag == *value || value.intersects(flag);
        joined(SHUTDOWN_WORDS.iter().filter(|(_, flag)| is_named(*flag)).map(|(word, _)| word))
    }

    fn describe(&self) -> String {
        "`default`, or any of `save`, `nosave`, `now`, `force`, `failover`, `safe`".into()
    }
}

/// In the order that the peers report them.
const EVENT_LETTERS: [(u8, KeyspaceEvents); 22] = [
    (b'A', KeyspaceEvents::ALL_CLASSES),
    (b'g', KeyspaceEvents::GENERIC),
    (b'$', KeyspaceEvents::STRING),
    (b'l', KeyspaceEvents::LIST),
    (b's', KeyspaceEvents::SET),
    (b'h', KeyspaceEvents::HASH),
    (b'z', KeyspaceEvents::ZSET),
    (b'x', KeyspaceEvents::EXPIRED),
    (b'e', KeyspaceEvents::EVICTED),
    (b't', KeyspaceEvents::STREAM),
    (b'd', KeyspaceEvents::MODULE),
    (b'n', KeyspaceEvents::NEW_KEY),
    (b'o', KeyspaceEvents::OVERWRITTEN),
    (b'c', KeyspaceEvents::TYPE_CHANGED),
    (b'a', KeyspaceEvents::ARRAY),
    (b'K', KeyspaceEvents::KEYSPACE),
    (b'E', KeyspaceEvents::KEYEVENT),
    (b'm', KeyspaceEvents::KEY_MISS),
    (b'S', KeyspaceEvents::SUBKEYSPACE),
    (b'T', KeyspaceEvents::SUBKEYEVENT),
    (b'I', KeyspaceEvents::SUBKEYSPACE_ITEM),
    (b'V', KeyspaceEvents::SUBKEYSPACE_EVENT),
];

impl Syntax<KeyspaceEvents> for Custom {
    fn parse(&self, words: &Words) -> Result<KeyspaceEvents, String> {
        let class = |letter: &u8| Some(EVENT_LETTERS.iter().find(|(known, _)| known == letter)?.1);
        let events: Option<_> = words[0].iter().map(class).collect();
        events.ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into())
    }

    fn show(&self, value: &KeyspaceEvents) -> Vec<u8> {
        let mut unnamed = *value;
        let mut letters = Vec::new();
        for (letter, events) in EVENT_LETTERS {
            if unnamed.contains(events) {
                unnamed -= events;
                letters.push(letter);
            }
        }
        letters
    }

    fn describe(&self) -> String {
        "letters of `Ag$lshzxeKEtmdnocaSTIV`".into()
    }
}

impl Syntax<TitleTemplate> for Custom {
    fn parse(&self, words: &Words) -> Result<TitleTemplate, String> {
        let is_valid = |template: &&str| {
            TitleTemplate::try_expand(template, str::to_owned).is_some_and(|text| !text.is_empty())
        };
        let template = std::str::from_utf8(words[0]).ok().filter(is_valid);
        let template =
            template.ok_or("template format is invalid or contains unknown variables")?;
        Ok(TitleTemplate(template.to_owned()))
    }

    fn show(&self, value: &TitleTemplate) -> Vec<u8> {
        value.0.clone().into_bytes()
    }

    fn describe(&self) -> String {
        format!("text with `{{{}}}`", TitleTemplate::VARIABLES.join("}`, `{"))
    }
}

/// The addresses to listen on.
pub(crate) struct Addresses;

impl Syntax<Vec<String>> for Addresses {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<Vec<String>, String> {
        /// The peers' limit, kept so that a rewritten file starts them.
        const MAX_ADDRESSES: usize = 16;
        if words.len() > MAX_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        if words.concat().iter().any(|byte| b"\"'".contains(byte)) {
            return Err("an address can't contain a quote mark".into());
        }
        words.chunks(1).map(|address| Host.parse(address)).collect()
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "addresses".into()
    }
}

pub(crate) struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<Vec<f64>, String> {
        let percentile = |word: &&[u8]| match resp_codec::float::parse_f64(word) {
            // Six decimals are all that the peers report.
            Some(percentile @ 0.0..=100.0) => Ok((percentile * 1e6).round() / 1e6),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        Ok(words.iter().map(percentile).collect::<Result<_, _>>()?)
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "numbers from 0 to 100".into()
    }
}

/// Out-of-memory scores for a primary, a replica and a forked child.
pub(crate) struct OomScores;

impl Syntax<[i32; 3]> for OomScores {
    const IS_LIST: bool = true;

    fn parse(&self, words: &Words) -> Result<[i32; 3], String> {
        let [primary, replica, child] = words else { return Err(WRONG_ARITY.into()) };
        let score = |word: &[u8]| match parse_number(word) {
            Some(score @ -2000..=2000) => Ok(score),
            _ => Err("Invalid oom-score-adj-values, elements must be between -2000 and 2000."),
        };
        Ok([score(primary)?, score(replica)?, score(child)?])
    }

    fn show(&self, value: &[i32; 3]) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "three of -2000 to 2000".into()
    }
}
