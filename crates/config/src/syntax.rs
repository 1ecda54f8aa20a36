//! How values are read and written: the [`Syntax`] trait and the forms that take one word.
//!
//! Error texts are the peers', because clients match on the replies of `CONFIG SET`.

use std::ffi::OsStr;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nom::Parser;
use nom::character::complete::{alpha0, u64 as decimal};
use nom::combinator::{all_consuming, opt};
use platform::fs;

/// Reads an amount of memory such as `100`, `4k` (4,000) or `64mb` (64 × 2²⁰). A template whose
/// variable is unset leaves no digits, which the peers read as zero.
pub fn parse_bytes(word: &[u8]) -> Option<u64> {
    let mut amount = all_consuming((opt(decimal::<_, ()>), alpha0));
    let (_, (count, unit)) = amount.parse(word).ok()?;
    let unit_bytes: u64 = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return None,
    };
    count.unwrap_or(0).checked_mul(unit_bytes)
}

/// Reads a number within a list, where the peers also take a `+`, leading zeros, and nothing for zero.
pub(crate) fn parse_number<T: FromStr>(word: &[u8]) -> Option<T> {
    let word = if word.is_empty() { b"0" } else { word };
    str::from_utf8(word).ok()?.parse().ok()
}

pub(crate) type Words<'a> = [&'a [u8]];

pub(crate) const WRONG_ARITY: &str = "wrong number of arguments";

/// The text form of values of type `T`.
pub(crate) trait Syntax<T>: Send + Sync + 'static {
    /// Whether the value is a list of words. If not, `parse` gets exactly one.
    const IS_LIST: bool = false;
    /// Whether each line adds to those before it, so that one without a word changes nothing.
    const ADDS_UP: bool = false;

    fn parse(&self, words: &Words) -> Result<T, String>;

    /// The value as `CONFIG GET` reports it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// What is accepted, for the manual.
    fn describe(&self) -> String;

    /// Stores a new value. The few settings that build on their earlier value override this.
    fn update(&self, value: &mut T, words: &Words, _is_repeat: bool) -> Result<(), String> {
        *value = self.parse(words)?;
        Ok(())
    }

    /// The text after the setting's name, for each line that the value takes in a file.
    fn spell(&self, value: &T) -> Vec<String> {
        let shown = self.show(value);
        if !Self::IS_LIST {
            return vec![spell_word(&shown)];
        }
        vec![shown.split(|&byte| byte == b' ').map(spell_word).collect::<Vec<_>>().join(" ")]
    }
}

/// Parses arguments into a setting's value.
pub(crate) fn assign<T, S: Syntax<T>>(
    syntax: &S,
    value: &mut T,
    arguments: &Words,
    is_repeat: bool,
) -> Result<(), String> {
    let arguments = split_arguments::<T, S>(arguments)?;
    if S::ADDS_UP && is_repeat && arguments.is_empty() {
        return Ok(());
    }
    syntax.update(value, &words_of::<T, S>(&arguments), is_repeat).or_else(|cause| {
        // An empty word may hold the place of a template's unset variable.
        let places: Vec<_> = arguments.iter().map(Vec::as_slice).collect();
        let has_gap = places.len() > 1 && places.iter().any(|word| word.is_empty());
        if has_gap { syntax.update(value, &places, is_repeat) } else { Err(cause) }
    })
}

/// A list may come as one argument, which is then split as a line is. So `--save '""'` is `save ""`.
fn split_arguments<T, S: Syntax<T>>(arguments: &Words) -> Result<Vec<Vec<u8>>, String> {
    match arguments {
        [list] if S::IS_LIST && !list.is_empty() => {
            resp_codec::split_words(list).map_err(|error| error.to_string())
        }
        _ if S::IS_LIST || arguments.len() == 1 => {
            Ok(arguments.iter().map(|argument| argument.to_vec()).collect())
        }
        _ => Err(WRONG_ARITY.into()),
    }
}

/// A list is also divided at spaces within its arguments, and its empty words are dropped.
fn words_of<T, S: Syntax<T>>(arguments: &[Vec<u8>]) -> Vec<&[u8]> {
    if !S::IS_LIST {
        return vec![&arguments[0]];
    }
    let words = arguments.iter().flat_map(|argument| argument.split(u8::is_ascii_whitespace));
    words.filter(|word| !word.is_empty()).collect()
}

pub(crate) fn default_value<T, S: Syntax<T>>(syntax: &S, text: &str) -> T {
    syntax
        .parse(&words_of::<T, S>(&[text.into()]))
        .expect("every default in the table fits its own row")
}

/// Spells a word bare if that reads back the same, and in quotes otherwise.
pub fn spell_word(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if word.is_empty() || !word.iter().all(is_plain) {
        return resp_codec::quote(word);
    }
    String::from_utf8_lossy(word).into_owned()
}

/// Spells an amount of memory in the largest binary unit that divides it.
pub(crate) fn spell_bytes(bytes: u64) -> String {
    let units = [(30, "gb"), (20, "mb"), (10, "kb")];
    match units.iter().find(|(shift, _)| bytes != 0 && bytes.trailing_zeros() >= *shift) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => bytes.to_string(),
    }
}

pub(crate) fn utf8(word: &[u8]) -> Result<String, String> {
    let text = std::str::from_utf8(word).map_err(|_| "argument must be UTF-8 text")?;
    Ok(text.to_owned())
}

/// The integer types that settings use.
pub(crate) trait Integer:
    Copy + Display + PartialOrd + TryFrom<i128> + Send + Sync + 'static
{
}
impl<T: Copy + Display + PartialOrd + TryFrom<i128> + Send + Sync + 'static> Integer for T {}

fn within<T: Integer>(bounds: &RangeInclusive<T>, number: i128) -> Result<T, String> {
    T::try_from(number).ok().filter(|number| bounds.contains(number)).ok_or_else(|| {
        format!("argument must be between {} and {} inclusive", bounds.start(), bounds.end())
    })
}

/// A range of integers is the syntax of an integer within it.
impl<T: Integer> Syntax<T> for RangeInclusive<T> {
    fn parse(&self, words: &Words) -> Result<T, String> {
        let number =
            resp_codec::parse_i64(words[0]).ok_or("argument couldn't be parsed into an integer")?;
        within(self, number.into())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into_bytes()
    }

    fn describe(&self) -> String {
        // A limit of ten digits or more is that of the type, and not worth a reader's time.
        let is_practical = |bound: &T| bound.to_string().len() < 10;
        match (is_practical(self.start()), is_practical(self.end())) {
            (true, true) => format!("{} to {}", self.start(), self.end()),
            (true, false) => format!("{} or more", self.start()),
            (false, _) => "integer".into(),
        }
    }
}

/// An amount of memory or disk, with an optional unit.
pub(crate) struct Size<T>(pub RangeInclusive<T>);

impl<T: Integer + TryInto<u64>> Syntax<T> for Size<T> {
    fn parse(&self, words: &Words) -> Result<T, String> {
        within(&self.0, parse_bytes(words[0]).ok_or("argument must be a memory value")?.into())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into_bytes()
    }

    fn spell(&self, value: &T) -> Vec<String> {
        vec![(*value).try_into().map_or_else(|_| value.to_string(), spell_bytes)]
    }

    fn describe(&self) -> String {
        "size".into()
    }
}

/// File permissions.
pub(crate) struct Octal;

impl Syntax<u32> for Octal {
    fn parse(&self, words: &Words) -> Result<u32, String> {
        let text = if words[0].is_empty() { Ok("0".into()) } else { utf8(words[0]) };
        let mode = text.ok().and_then(|text| u32::from_str_radix(text.trim_start(), 8).ok());
        match mode.ok_or("argument couldn't be parsed as an octal number")? {
            mode @ ..=0o777 => Ok(mode),
            _ => Err("argument must be between 0 and 777 inclusive".into()),
        }
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into_bytes()
    }

    fn describe(&self) -> String {
        "octal mode".into()
    }
}

pub(crate) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, words: &Words) -> Result<bool, String> {
        match words[0].to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        "`yes`, `no`".into()
    }
}

/// A switch for something that Regent lacks. `yes` is refused, for the reason given.
pub(crate) struct OnlyNo(pub &'static str);

impl Syntax<bool> for OnlyNo {
    fn parse(&self, words: &Words) -> Result<bool, String> {
        if YesNo.parse(words)? { Err(self.0.into()) } else { Ok(false) }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        YesNo.show(value)
    }

    fn describe(&self) -> String {
        "`no`".into()
    }
}

/// Free text. Where the field is an `Option`, the empty word stands for `None`.
pub(crate) struct Text;

impl Syntax<String> for Text {
    fn parse(&self, words: &Words) -> Result<String, String> {
        utf8(words[0])
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into_bytes()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, words: &Words) -> Result<Vec<u8>, String> {
        Ok(words[0].to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

impl Syntax<PathBuf> for Text {
    fn parse(&self, words: &Words) -> Result<PathBuf, String> {
        if words[0].contains(&0) {
            return Err("a path can't contain a NUL byte".into());
        }
        Ok(OsStr::from_bytes(words[0]).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

/// Another syntax, or the empty word for `None`.
pub(crate) struct Maybe<S>(pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Maybe<S> {
    fn parse(&self, words: &Words) -> Result<Option<T>, String> {
        if words[0].is_empty() { Ok(None) } else { self.0.parse(words).map(Some) }
    }

    fn show(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map(|value| self.0.show(value)).unwrap_or_default()
    }

    fn describe(&self) -> String {
        self.0.describe()
    }
}

/// Another syntax for text, or the empty word.
pub(crate) struct OrEmpty<S>(pub S);

impl<S: Syntax<String>> Syntax<String> for OrEmpty<S> {
    fn parse(&self, words: &Words) -> Result<String, String> {
        if words[0].is_empty() { Ok(String::new()) } else { self.0.parse(words) }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        self.0.show(value)
    }

    fn describe(&self) -> String {
        self.0.describe()
    }
}

/// A host name or an address. It ends up in INFO and in messages that commas and spaces divide.
pub(crate) struct Host;

impl Syntax<String> for Host {
    fn parse(&self, words: &Words) -> Result<String, String> {
        if !words[0].iter().all(|&byte| byte.is_ascii_graphic() && byte != b',') {
            return Err("argument must be a host name or an address".into());
        }
        utf8(words[0])
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into_bytes()
    }

    fn describe(&self) -> String {
        "host".into()
    }
}

/// The name of an entry in `dir`. Holds the setting's name and what the entry is, for errors.
pub(crate) struct BaseName(pub &'static str, pub &'static str);

impl Syntax<String> for BaseName {
    fn parse(&self, words: &Words) -> Result<String, String> {
        let Self(setting, kind) = self;
        match words[0] {
            b"" => Err(format!("{setting} can't be empty")),
            name if name == b".." || name.iter().any(|byte| b"/\\\0".contains(byte)) => {
                Err(format!("{setting} can't be a path, just a {kind}"))
            }
            name => utf8(name),
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into_bytes()
    }

    fn describe(&self) -> String {
        "name".into()
    }
}

/// The working directory. A relative path starts from the one before it, as with `cd`.
pub(crate) struct WorkingDirectory;

/// Where a folder is now. One that has been deleted is nowhere, which leaves the path relative.
pub(crate) fn full_path(dir: &Path) -> PathBuf {
    fs::absolute(dir).unwrap_or_else(|_| dir.to_owned())
}

impl Syntax<PathBuf> for WorkingDirectory {
    fn parse(&self, words: &Words) -> Result<PathBuf, String> {
        if words[0].is_empty() { Err("dir can't be empty".into()) } else { Text.parse(words) }
    }

    fn update(&self, value: &mut PathBuf, words: &Words, _is_repeat: bool) -> Result<(), String> {
        *value = Path::join(value, self.parse(words)?);
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text.show(&full_path(value))
    }

    fn describe(&self) -> String {
        "path".into()
    }
}
