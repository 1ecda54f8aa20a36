//! Function libraries, as source text by name. None of their code is run.

use std::collections::BTreeMap;

use persistence::dump;
use resp_codec::split_words;

pub(crate) type Libraries = BTreeMap<Vec<u8>, Vec<u8>>;

/// From its first line, such as `#!lua name=jobs`.
pub fn library_name(source: &[u8]) -> Option<Vec<u8>> {
    let line = source.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    split_words(line).ok()?.into_iter().find_map(|word| {
        let (option, name) = word.split_at_checked("name=".len())?;
        option.eq_ignore_ascii_case(b"name=").then(|| name.to_vec())
    })
}

/// Reads a payload of `FUNCTION DUMP`.
pub(crate) fn unpack_libraries(payload: &[u8]) -> Result<Libraries, String> {
    name_all(dump::restore_functions(payload).map_err(|error| error.to_string())?)
}

pub(super) fn name_all(sources: Vec<Vec<u8>>) -> Result<Libraries, String> {
    let named = |source: Vec<u8>| Some((library_name(&source)?, source));
    let libraries = sources.into_iter().map(named).collect::<Option<_>>();
    libraries.ok_or_else(|| "a function library has no name".into())
}

/// Replays the words that follow `FUNCTION`. They have succeeded once, so nothing can conflict.
pub(super) fn replay(libraries: &mut Libraries, words: &[&[u8]]) -> Result<(), String> {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    match *words {
        [verb, .., source] if is(verb, "load") => libraries.extend(name_all(vec![source.into()])?),
        [verb, name] if is(verb, "delete") => drop(libraries.remove(name)),
        [verb, ..] if is(verb, "flush") => libraries.clear(),
        [verb, payload, ref policy @ ..] if is(verb, "restore") => {
            if policy.first().is_some_and(|policy| is(policy, "flush")) {
                libraries.clear();
            }
            libraries.extend(unpack_libraries(payload)?);
        }
        _ => return Err("it has a form of FUNCTION that is unknown".into()),
    }
    Ok(())
}
