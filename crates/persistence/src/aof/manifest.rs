//! The manifest, which names the files that make up an AOF.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use resp_codec::{parse_u64, quote, split_words};

/// The data is the base followed by each increment in turn.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that a rewrite replaced and that have not been deleted yet, newest first.
    pub history: Vec<Part>,
}

/// One file in the manifest's folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: OsString,
    pub sequence: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    #[error("Found an empty AOF manifest")]
    Empty,
    #[error("line {line}: {problem}")]
    Line { line: usize, problem: &'static str },
}

impl Manifest {
    /// The manifest's own name, given the `appendfilename` setting.
    pub fn file_name(stem: &OsStr) -> OsString {
        with_suffix(stem, ".manifest")
    }

    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        if text.is_empty() {
            return Err(ManifestError::Empty);
        }
        let mut manifest = Self::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            let added = manifest.add_line(line);
            added.map_err(|problem| ManifestError::Line { line: index + 1, problem })?;
        }
        Ok(manifest)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let base = self.base.iter().map(|part| part.line('b'));
        let history = self.history.iter().map(|part| part.line('h'));
        let increments = self.increments.iter().map(|part| part.line('i'));
        base.chain(history).chain(increments).collect::<String>().into_bytes()
    }

    /// The files that hold data, in the order to load them.
    pub fn live_parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    /// Names the base that would follow the present one.
    pub fn next_base(&self, stem: &OsStr, is_rdb: bool) -> Part {
        let sequence = self.base.as_ref().map_or(1, |base| base.sequence + 1);
        let extension = if is_rdb { "rdb" } else { "aof" };
        Part { name: with_suffix(stem, &format!(".{sequence}.base.{extension}")), sequence }
    }

    /// Names the increment that would follow the last one.
    pub fn next_increment(&self, stem: &OsStr) -> Part {
        let sequence = self.increments.last().map_or(1, |last| last.sequence + 1);
        Part { name: with_suffix(stem, &format!(".{sequence}.incr.aof")), sequence }
    }

    /// Records a finished rewrite: every other live file becomes history.
    pub fn rebase(&mut self, base: Part, increment: Option<Part>) {
        let replaced = self.base.replace(base).into_iter().chain(self.increments.drain(..));
        for part in replaced {
            self.history.insert(0, part);
        }
        self.increments.extend(increment);
        // Numbering starts over after a time without increments, so a name may be in use again.
        let live: Vec<_> = self.live_parts().map(|part| part.name.clone()).collect();
        self.history.retain(|part| !live.contains(&part.name));
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if line.starts_with(b"#") {
            return Ok(());
        }
        // An escape counts as the one byte that it stands for, so every valid name fits.
        let escapes = line.windows(2).filter(|pair| pair == b"\\x").count();
        let parsed = parse_line(line);
        if line.len() > MAX_LINE_LEN + 3 * escapes
            || parsed.as_ref().is_some_and(|(part, _)| part.name.len() > MAX_NAME_LEN)
        {
            return Err("The AOF manifest file contains too long line");
        }
        let (part, kind) = parsed.ok_or("Invalid AOF manifest file format")?;
        if part.name.as_bytes().contains(&b'/') {
            return Err("File can't be a path, just a filename");
        }
        match &kind[..] {
            b"b" if self.base.is_some() => return Err("Found duplicate base file information"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }
}

impl Part {
    fn line(&self, kind: char) -> String {
        let name = self.name.as_bytes();
        let is_plain = !name.is_empty()
            && name.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte));
        let name = if is_plain { self.name.display().to_string() } else { quote(name) };
        format!("file {name} seq {} type {kind}\n", self.sequence)
    }
}

/// The peers' limit.
const MAX_LINE_LEN: usize = 1024;
/// That of the file systems.
const MAX_NAME_LEN: usize = 255;

/// A line is pairs of words. Unknown pairs are allowed, since newer peers add their own.
fn parse_line(line: &[u8]) -> Option<(Part, Vec<u8>)> {
    let words = split_words(line.strip_suffix(b"\n")?).ok()?;
    let (pairs, []) = words.as_chunks::<2>() else { return None };
    let value = |name: &[u8]| {
        let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name))?;
        Some(pair[1].clone())
    };
    let sequence = parse_u64(&value(b"seq")?).filter(|number| (1..1 << 63).contains(number))?;
    Some((Part { name: OsString::from_vec(value(b"file")?), sequence }, value(b"type")?))
}

fn with_suffix(stem: &OsStr, suffix: &str) -> OsString {
    let mut name = stem.to_owned();
    name.push(suffix);
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewrite(manifest: &mut Manifest, stem: &str, is_appending: bool) {
        let stem = OsStr::new(stem);
        let increment = is_appending.then(|| manifest.next_increment(stem));
        manifest.increments.extend(increment.clone());
        manifest.rebase(manifest.next_base(stem, true), increment);
    }

    #[test]
    fn a_rewrite_turns_the_old_files_into_history() {
        let mut manifest = Manifest::default();
        rewrite(&mut manifest, "a", true);
        rewrite(&mut manifest, "a", true);
        let expected = "file a.2.base.rdb seq 2 type b\n\
                        file a.1.incr.aof seq 1 type h\n\
                        file a.1.base.rdb seq 1 type h\n\
                        file a.2.incr.aof seq 2 type i\n";
        assert_eq!(manifest.to_bytes(), expected.as_bytes());
        assert_eq!(Manifest::parse(expected.as_bytes()), Ok(manifest));
    }

    #[test]
    fn a_reused_name_leaves_the_history_so_that_it_is_never_deleted() {
        let mut manifest = Manifest::default();
        for is_appending in [true, false, true] {
            rewrite(&mut manifest, "a", is_appending);
        }
        assert_eq!(manifest.increments[0].name, "a.1.incr.aof");
        assert!(manifest.history.iter().all(|part| part.name != "a.1.incr.aof"));
    }

    #[test]
    fn awkward_names_survive() {
        let mut manifest = Manifest::default();
        rewrite(&mut manifest, " type \"b\"\n'é\\", true);
        manifest.history.push(Part { name: "".into(), sequence: 1 });
        assert_eq!(Manifest::parse(&manifest.to_bytes()), Ok(manifest));
    }

    #[test]
    fn comments_and_unknown_pairs_are_skipped() {
        let manifest = Manifest::parse(b"# note\nfile a seq 3 type i startoffset 9\n").unwrap();
        assert_eq!(manifest.increments, [Part { name: "a".into(), sequence: 3 }]);
    }

    #[test]
    fn a_bad_line_is_named() {
        let cases = [
            ("file b seq 1 type b\n", "duplicate base"),
            ("file c seq 1 type x\n", "Unknown AOF file type"),
            ("file c seq 2 type i\n", "non-monotonic"),
            ("file ../c seq 3 type h\n", "can't be a path"),
            ("file c seq 3 type i", "Invalid"),
            ("file c type i\n", "Invalid"),
            ("file c seq 3 type i odd\n", "Invalid"),
            ("\n", "Invalid"),
        ];
        for (line, problem) in cases {
            let text = format!("file a seq 1 type b\nfile b seq 2 type i\n{line}");
            let message = Manifest::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(message.starts_with("line 3: ") && message.contains(problem), "{message}");
        }
        assert_eq!(Manifest::parse(b""), Err(ManifestError::Empty));
    }
}
