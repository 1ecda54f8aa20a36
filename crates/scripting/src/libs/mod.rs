//! The libraries that the peers give their scripts.

pub(crate) mod bit;
pub(crate) mod cjson;
pub(crate) mod cmsgpack;
pub(crate) mod patterns;
pub(crate) mod random;
pub(crate) mod structs;

use std::convert::Infallible;

use crate::vm::{Raise, Slot, Stack, Value};

/// What tells an array from a map.
struct Keys {
    count: usize,
    /// The highest, if they are all positive integers.
    highest: Option<usize>,
}

impl Keys {
    fn of(lua: &mut Stack<'_>, table: Slot) -> Self {
        let mut keys = Self { count: 0, highest: Some(0) };
        let Ok(()) = lua.for_each::<Infallible>(table, |lua, key, _| {
            keys.count += 1;
            keys.highest = match lua.get(key) {
                Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                    keys.highest.map(|highest| highest.max(key as usize))
                }
                _ => None,
            };
            Ok(())
        });
        keys
    }
}

fn push_element(lua: &mut Stack<'_>, table: Slot, index: usize) -> Result<Slot, Raise> {
    lua.push_element(table, index.try_into().or(Err(Raise::message("table overflow")))?);
    Ok(lua.top())
}
