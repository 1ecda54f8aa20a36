//! The libraries that the peers give their scripts.

pub(crate) mod bit;
pub(crate) mod cjson;
pub(crate) mod cmsgpack;
pub(crate) mod patterns;
pub(crate) mod random;
pub(crate) mod structs;

use crate::vm::{Raise, Slot, Stack, Value};

/// How many entries a table has, and its highest key if all its keys are positive integers.
fn survey(lua: &mut Stack<'_>, table: Slot) -> (usize, Option<usize>) {
    let mut len = 0;
    let mut highest = Some(0);
    let surveyed = lua.for_each(table, |lua, key, _| {
        len += 1;
        highest = match lua.get(key) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                highest.map(|it: usize| it.max(key as usize))
            }
            _ => None,
        };
        Ok::<(), std::convert::Infallible>(())
    });
    let Ok(()) = surveyed;
    (len, highest)
}

fn push_element(lua: &mut Stack<'_>, table: Slot, index: usize) -> Result<Slot, Raise> {
    lua.push_element(table, index.try_into().or(Err(Raise::message("table overflow")))?);
    Ok(lua.top())
}
