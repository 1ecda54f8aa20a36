//! Where a command's keys are among its arguments.

use resp_codec::parse_u64;

use crate::{Args, Spec};

/// One run of keys: where to start looking, and how to tell the keys from there.
#[derive(Debug, Clone, Copy)]
pub struct KeySpec {
    pub flags: KeyFlags,
    pub begin: KeysBegin,
    pub extent: KeysExtent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeysBegin {
    Index(usize),
    /// After this word, searched for from an index; backwards from the end, if that is negative.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeysExtent {
    /// Up to `last` places after the beginning, or from the end if that is negative. With a
    /// `limit` of 2, only the first half of the remaining arguments are keys.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// The argument at the beginning is the number of keys that follow it.
    Counted,
    /// The same, where each key is followed by a value.
    CountedPairs,
    Unknown,
}

bitflags::bitflags! {
    /// How a command uses a key, with the names and in the order that `COMMAND INFO` shows.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed like a key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The first key, last key and step that `COMMAND INFO` shows for older clients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FixedKeys {
    pub first: usize,
    pub last: isize,
    pub step: usize,
    /// These are all the keys.
    pub is_complete: bool,
}

impl KeySpec {
    /// One key.
    pub fn at(index: usize, flags: KeyFlags) -> Self {
        let extent = KeysExtent::Range { last: 0, step: 1, limit: 0 };
        Self { flags, begin: KeysBegin::Index(index), extent }
    }

    /// One key after a word that is searched for from `from`.
    pub fn after_keyword(word: &'static str, from: isize, flags: KeyFlags) -> Self {
        Self { begin: KeysBegin::Keyword { word, from }, ..Self::at(0, flags) }
    }

    /// A count at `index`, then that many keys.
    pub fn counted(index: usize, flags: KeyFlags) -> Self {
        Self { extent: KeysExtent::Counted, ..Self::at(index, flags) }
    }

    /// A count at `index`, then that many keys, each with a value.
    pub fn counted_pairs(index: usize, flags: KeyFlags) -> Self {
        Self { extent: KeysExtent::CountedPairs, ..Self::at(index, flags) }
    }

    /// Keys that only the command's key finder can locate.
    pub fn unknown(flags: KeyFlags) -> Self {
        Self { flags, begin: KeysBegin::Unknown, extent: KeysExtent::Unknown }
    }

    /// Extends one key to a run: see [`KeysExtent::Range`].
    pub fn through(self, last: isize, step: usize, limit: usize) -> Self {
        Self { extent: KeysExtent::Range { last, step, limit }, ..self }
    }

    /// Extends one key to all the remaining arguments.
    pub fn to_end(self) -> Self {
        self.through(-1, 1, 0)
    }

    /// The indexes of the keys, or `None` if the arguments are malformed.
    fn locate(&self, args: Args<'_>) -> Option<impl Iterator<Item = usize> + use<>> {
        let Some(begin) = self.begin.locate(args) else { return Some((0..0).step_by(1)) };
        let (first, end, step) = match self.extent {
            KeysExtent::Range { last, step, limit } if last < 0 => {
                let run = args.len().checked_sub(begin)? / limit.max(1);
                (begin, (begin + run).checked_add_signed(last + 1)?, step)
            }
            KeysExtent::Range { last, step, .. } => (begin, begin + last.unsigned_abs() + 1, step),
            KeysExtent::Counted | KeysExtent::CountedPairs => {
                let step = if self.extent == KeysExtent::Counted { 1 } else { 2 };
                let count = usize::try_from(parse_u64(args.get(begin)?)?).ok()?;
                (begin + 1, count.checked_mul(step)?.checked_add(begin + 1)?, step)
            }
            KeysExtent::Unknown => (0, 0, 1),
        };
        (end <= args.len()).then(|| (first..end).step_by(step))
    }
}

impl KeysBegin {
    fn locate(self, args: Args<'_>) -> Option<usize> {
        let (word, from) = match self {
            Self::Index(index) => return Some(index),
            Self::Keyword { word, from } => (word, from),
            Self::Unknown => return None,
        };
        let is_word = |&index: &usize| args[index].eq_ignore_ascii_case(word.as_bytes());
        let found = match usize::try_from(from) {
            Ok(from) => (from..args.len() - 1).find(is_word),
            Err(_) => (1..=args.len().checked_add_signed(from)?).rfind(is_word),
        };
        found.map(|index| index + 1)
    }
}

impl KeyFlags {
    pub(crate) const READ: Self = Self::RO.union(Self::ACCESS);
    pub(crate) const ADD: Self = Self::RW.union(Self::INSERT);
    pub(crate) const CHANGE: Self = Self::RW.union(Self::UPDATE);
    pub(crate) const REVISE: Self = Self::CHANGE.union(Self::ACCESS);
    pub(crate) const REPLACE: Self = Self::OW.union(Self::UPDATE);
    pub(crate) const SHRINK: Self = Self::RW.union(Self::DELETE);
    pub(crate) const TAKE: Self = Self::SHRINK.union(Self::ACCESS);

    pub fn names(self) -> impl Iterator<Item = String> {
        let spell = |name: &str| if name.len() == 2 { name.into() } else { name.to_lowercase() };
        self.iter_names().map(move |(name, _)| spell(name))
    }
}

impl Spec {
    /// The index of each key in `args`, whose number has been checked, with how it is used. `None`
    /// means that the arguments are malformed, so the command will fail before it touches a key.
    pub fn find_keys(&self, args: Args<'_>) -> Option<Vec<(usize, KeyFlags)>> {
        if let Some(finder) = self.key_finder {
            return Some(finder(args));
        }
        let mut keys = Vec::new();
        for spec in self.key_specs.iter().filter(|spec| !spec.flags.contains(KeyFlags::NOT_KEY)) {
            keys.extend(spec.locate(args)?.map(|index| (index, spec.flags)));
        }
        Some(keys)
    }

    /// Whether the command may read keys that [`Spec::find_keys`] cannot list.
    pub fn reads_unnamed_keys(&self) -> bool {
        self.key_specs
            .iter()
            .any(|spec| spec.begin == KeysBegin::Unknown && spec.flags.contains(KeyFlags::ACCESS))
    }

    /// The leading key specs that form one run at fixed positions.
    pub fn fixed_keys(&self) -> FixedKeys {
        let mut fixed = FixedKeys { is_complete: true, ..FixedKeys::default() };
        for spec in &self.key_specs {
            let (KeysBegin::Index(first), KeysExtent::Range { last, step, .. }) =
                (spec.begin, spec.extent)
            else {
                fixed.is_complete = false;
                continue;
            };
            let last = if last < 0 { last } else { last + first.cast_signed() };
            if fixed.first == 0 {
                fixed = FixedKeys { first, last, step, ..fixed };
            } else if step == 1 && fixed.last + 1 == first.cast_signed() {
                fixed.last = last;
            } else {
                fixed.is_complete = false;
            }
            fixed.is_complete &= !spec.flags.contains(KeyFlags::INCOMPLETE);
        }
        fixed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RO: KeyFlags = KeyFlags::RO;

    fn check(keys: KeySpec, request: &str, expected: Option<&[usize]>) {
        let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
        let found = Spec::new("test", -1, "", "").keys(keys).find_keys(&args);
        let indexes = found.map(|keys| keys.iter().map(|key| key.0).collect::<Vec<_>>());
        assert_eq!(indexes.as_deref(), expected, "{request}");
    }

    #[test]
    fn ranges_step_and_stop_short_of_the_end() {
        check(KeySpec::at(1, RO).through(-1, 2, 0), "mset a 1 b 2", Some(&[1, 3]));
        check(KeySpec::at(1, RO).through(-2, 1, 0), "blpop a b 0", Some(&[1, 2]));
    }

    #[test]
    fn a_keyword_starts_the_keys_if_it_is_there() {
        let streams = KeySpec::after_keyword("STREAMS", 1, RO).through(-1, 1, 2);
        check(streams, "xread count 1 streams a b 0 0", Some(&[4, 5]));
        check(KeySpec::after_keyword("STORE", 2, RO), "cmd store store", Some(&[]));
        check(KeySpec::after_keyword("KEYS", -2, RO).to_end(), "cmd x keys a b", Some(&[3, 4]));
    }

    #[test]
    fn a_count_must_fit_the_arguments() {
        check(KeySpec::counted(1, RO), "cmd 2 a b x", Some(&[2, 3]));
        check(KeySpec::counted(1, RO), "cmd 3 a b", None);
        check(KeySpec::counted(1, RO), "cmd 18446744073709551615 a", None);
    }
}
