//! The groups of commands that a rule can name, as in `+@read`.

bitflags::bitflags! {
    /// Declared in the order in which `ACL CAT` and `COMMAND INFO` list them.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The category with this name, in any letter case and without its `@`.
    pub fn named(name: &[u8]) -> Option<Self> {
        let mut all = Self::all().iter_names();
        all.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, found)| found)
    }

    /// The names, without their `@`.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}
