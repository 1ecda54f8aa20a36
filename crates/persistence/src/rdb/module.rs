//! What modules put in an RDB. Regent runs none, and only needs to say whose it is.

use std::io::Read;

use super::Cause;
use super::input::Input;

/// The types of the modules that come with Redis 8. They leave a record even if nothing uses them.
const BUNDLED_TYPES: [&str; 4] = ["ft_index0", "scdtype00", "TSDB-TYPE", "ReJSON-RL"];

/// First lengths of the items in a module's record.
const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;

/// Reads the ID with which a module's value or record starts: nine letters, then a version.
pub(super) fn type_name(input: &mut Input<impl Read>) -> Result<String, Cause> {
    const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = input.length()?;
    Ok((1..=9).map(|place| char::from(LETTERS[(id >> (64 - 6 * place)) as usize % 64])).collect())
}

/// Passes over a record that belongs to no key, if a bundled module has only counts in it.
pub(super) fn skip_unused_record(input: &mut Input<impl Read>) -> Result<(), Cause> {
    let name = type_name(input)?;
    if !BUNDLED_TYPES.contains(&name.as_str()) {
        return Err(Cause::Module(name));
    }
    loop {
        match input.length()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => _ = input.length()?,
            _ => return Err(Cause::Module(name)),
        }
    }
}
