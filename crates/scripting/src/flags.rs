//! What a script declares about itself.

use resp_codec::split_words;

use crate::{Error, lossy};

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl Flags {
    /// The names of the flags that are set, as scripts spell them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |(_, flag)| self.contains(*flag)).map(|(name, _)| name)
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES.into_iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| flag)
    }
}

/// The flags on an `EVAL` script's `#!lua` line, or `None` if it has no such line.
pub fn shebang_flags(source: &[u8]) -> Result<Option<Flags>, Error> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let (line, _) = split_shebang(source).ok_or_else(|| Error::new("Invalid script shebang"))?;
    let words = split_words(line).map_err(|_| Error::new("Invalid engine in script shebang"))?;
    let mut words = words.iter();
    if let Some(engine) = words.next().filter(|engine| *engine != b"#!lua") {
        return Err(Error::new(format!("Unexpected engine in script shebang: {}", lossy(engine))));
    }

    let mut flags = Flags::empty();
    for word in words {
        let Some(names) = word.strip_prefix(b"flags=") else {
            return Err(Error::new(format!("Unknown lua shebang option: {}", lossy(word))));
        };
        if names.is_empty() {
            continue;
        }
        for name in names.split(|&byte| byte == b',') {
            flags |= Flags::named(name).ok_or_else(|| {
                Error::new(format!("Unexpected flag in script shebang: {}", lossy(name)))
            })?;
        }
    }
    Ok(Some(flags))
}

/// Splits off a complete `#!` line. The code keeps the line break, so its line numbers stay true.
pub(crate) fn split_shebang(source: &[u8]) -> Option<(&[u8], &[u8])> {
    source.strip_prefix(b"#!")?;
    Some(source.split_at(source.iter().position(|&byte| byte == b'\n')?))
}

const NAMES: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shebang_declares_flags() {
        let flags = |source: &str| shebang_flags(source.as_bytes()).unwrap();
        assert_eq!(flags("return 1"), None);
        assert_eq!(flags("#!lua\n"), Some(Flags::empty()));
        assert_eq!(flags("#!lua flags=\r\n"), Some(Flags::empty()));
        assert_eq!(
            flags("#!lua flags=no-writes,allow-oom flags=allow-stale\n"),
            Some(Flags::NO_WRITES | Flags::ALLOW_OOM | Flags::ALLOW_STALE)
        );
    }

    #[test]
    fn a_bad_shebang_names_its_fault() {
        for (source, expected) in [
            ("#!lua", "ERR Invalid script shebang"),
            ("#!lua \"\n", "ERR Invalid engine in script shebang"),
            ("#!js\n", "ERR Unexpected engine in script shebang: #!js"),
            ("#!lua name=x\n", "ERR Unknown lua shebang option: name=x"),
            ("#!lua flags=no-writes,fast\n", "ERR Unexpected flag in script shebang: fast"),
        ] {
            assert_eq!(shebang_flags(source.as_bytes()).unwrap_err().to_string(), expected);
        }
    }
}
