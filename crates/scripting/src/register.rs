//! The `redis` table of a library that is loading.

use crate::run::Run;
use crate::sandbox::push_natives;
use crate::vm::{Known, Raise, Return, Slot, Stack, Value};
use crate::{Flags, Product, api};

/// A function whose code waits in [`Known::Callbacks`].
pub(crate) struct Registration {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
}

pub(crate) const BAD_NAME: &str = "Library names can only contain letters, numbers, or \
    underscores(_) and must be at least one character long";

/// Each registration is compared with those before it.
const MAX_FUNCTIONS: usize = 10_000;

pub(crate) fn push_table(lua: &mut Stack<'_>, product: Product) {
    let table = push_natives(lua, &[("register_function", register_function)]);
    api::add_basics(lua, table, product);
}

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

fn register_function(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let refuse = |cause: &str| Raise::reply(format!("ERR {cause}"));
    let mut registered = run.registered.borrow_mut();
    let registered = registered.as_mut().ok_or_else(|| {
        refuse("redis.register_function can only be called on FUNCTION LOAD command")
    })?;
    lua.push_known(Known::Callbacks);
    let callbacks = lua.top();
    let function = match lua.arg_count() {
        1 => read_named(lua),
        2 => read_positional(lua),
        _ => Err("wrong number of arguments to redis.register_function"),
    };
    let function = function.map_err(refuse)?;
    if !is_valid_name(&function.name) {
        return Err(refuse(BAD_NAME));
    }
    if registered.iter().any(|other| other.name.eq_ignore_ascii_case(&function.name)) {
        return Err(refuse("Function already exists in the library"));
    }
    if registered.len() == MAX_FUNCTIONS {
        return Err(refuse("A library can have at most 10000 functions"));
    }
    registered.push(function);
    lua.set_element(callbacks, registered.len());
    Ok(Return::Values(0))
}

/// Leaves the callback on top of the stack.
fn read_positional(lua: &mut Stack<'_>) -> Result<Registration, &'static str> {
    let name = lua
        .optional_string(1)
        .ok_or("first argument to redis.register_function must be a string")?;
    if lua.arg(2) != Value::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    lua.push_copy(2);
    Ok(Registration { name: name.to_vec(), description: None, flags: Flags::empty() })
}

/// Leaves the callback on top of the stack.
fn read_named(lua: &mut Stack<'_>) -> Result<Registration, &'static str> {
    if lua.arg(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to \
                    Lua table (representing named arguments).",
        );
    }
    lua.push_nil();
    let callback = lua.top();
    let mut name = None;
    let mut description = None;
    let mut flags = Flags::empty();
    lua.for_each(1, |lua, key, value| {
        let Value::String(key) = lua.get(key) else {
            return Err("named argument key given to redis.register_function is not a string");
        };
        match (&key.to_ascii_lowercase()[..], lua.get(value)) {
            (b"function_name", Value::String(text)) => name = Some(text.to_vec()),
            (b"description", Value::String(text)) => description = Some(text.to_vec()),
            (b"flags", Value::Table) => {
                flags = read_flags(lua, value).ok_or("unknown flag given")?
            }
            (b"callback", Value::Function) => {
                lua.push_copy(value);
                lua.replace(callback);
            }
            (key, _) => return Err(complaint_about(key)),
        }
        Ok(())
    })?;
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    if lua.last() != Value::Function {
        return Err("redis.register_function must get a callback argument");
    }
    Ok(Registration { name, description, flags })
}

fn complaint_about(key: &[u8]) -> &'static str {
    match key {
        b"function_name" => {
            "function_name argument given to redis.register_function must be a string"
        }
        b"description" => "description argument given to redis.register_function must be a string",
        b"callback" => "callback argument given to redis.register_function must be a function",
        b"flags" => {
            "flags argument to redis.register_function must be a table representing function flags"
        }
        _ => "unknown argument given to redis.register_function",
    }
}

fn read_flags(lua: &mut Stack<'_>, list: Slot) -> Option<Flags> {
    let mut flags = Flags::empty();
    for index in 1.. {
        match lua.push_element(list, index) {
            Value::Nil => break,
            Value::String(name) => flags |= Flags::named(&name.to_ascii_lowercase())?,
            _ => return None,
        }
        lua.pop();
    }
    Some(flags)
}
