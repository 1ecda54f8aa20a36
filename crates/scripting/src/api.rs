//! The `redis` table.

use resp_codec::Protocol;
use resp_codec::float::Float;

use crate::run::Run;
use crate::sandbox::{Purpose, push_natives, replace_natives};
use crate::vm::{Native, Raise, Return, Slot, Stack, Value};
use crate::{LogLevel, Product, Sha, Targets, convert};

pub(crate) fn push_table(lua: &mut Stack<'_>, purpose: Purpose, product: Product) {
    let table = push_natives(lua, NATIVES);
    add_basics(lua, table, product);
    let targets = [("NONE", 0), ("AOF", 1), ("SLAVE", 2), ("REPLICA", 2), ("ALL", 3)];
    for (name, value) in targets {
        lua.push_number(value.into());
        lua.set_field(table, &format!("REPL_{name}"));
    }
    if purpose == Purpose::Eval {
        replace_natives(lua, table, EVAL_NATIVES);
    }
}

/// Adds what a library also has while it loads.
pub(crate) fn add_basics(lua: &mut Stack<'_>, table: Slot, product: Product) {
    replace_natives(lua, table, &[("log", log)]);
    for ((name, _), value) in LEVELS.into_iter().zip(0..) {
        lua.push_number(value.into());
        lua.set_field(table, name);
    }
    lua.push_bytes(product.redis_version);
    lua.set_field(table, "REDIS_VERSION");
    let parts = product.redis_version.split('.').filter_map(|part| part.parse::<f64>().ok());
    lua.push_number(parts.fold(0.0, |number, part| number * 256.0 + part));
    lua.set_field(table, "REDIS_VERSION_NUM");
}

const NATIVES: &[(&str, Native)] = &[
    ("acl_check_cmd", acl_check_cmd),
    ("call", call),
    ("error_reply", error_reply),
    ("pcall", pcall),
    ("set_repl", set_repl),
    ("setresp", setresp),
    ("sha1hex", sha1hex),
    ("status_reply", status_reply),
];

/// Scripts always replicate as their effects, and there is no debugger to break into.
const EVAL_NATIVES: &[(&str, Native)] = &[
    ("breakpoint", |lua, _| return_boolean(lua, false)),
    ("debug", |_, _| Ok(Return::Values(0))),
    ("replicate_commands", |lua, _| return_boolean(lua, true)),
];

const LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const ONE: Result<Return, Raise> = Ok(Return::Values(1));
const BAD_REPLY_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

/// Raises an error reply.
fn call(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let has_succeeded = run_command(lua, run)?;
    if has_succeeded { ONE } else { Err(Raise::Top) }
}

/// Returns an error reply, like any other.
fn pcall(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    run_command(lua, run)?;
    ONE
}

/// Pushes a command's reply, and returns whether it succeeded.
fn run_command(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<bool, Raise> {
    run.check_interrupt()?;
    let args = match command_args(lua) {
        Ok(args) => args,
        Err(text) => {
            lua.push_tagged("err", text.as_bytes());
            return Ok(false);
        }
    };
    let mut reply = run.lasting.reply.borrow_mut();
    reply.truncate(0);
    reply.set_protocol(run.protocol.get());
    run.host().call(&args, run.targets.get(), &mut reply);
    let pushed = convert::from_reply(lua, &mut reply.as_bytes());
    let has_succeeded = !reply.as_bytes().starts_with(b"-");
    reply.truncate(0);
    reply.storage().shrink_to(MAX_KEPT_REPLY_BYTES);
    pushed?;
    // A few instructions can call many slow commands.
    run.tick()?;
    Ok(has_succeeded)
}

const MAX_KEPT_REPLY_BYTES: usize = 64 * 1024;

fn command_args<'call>(lua: &mut Stack<'call>) -> Result<Vec<&'call [u8]>, &'static str> {
    if lua.arg_count() == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    let positions = 1..=lua.arg_count();
    let read = |position| {
        // Lua's own spelling of a number keeps only 14 digits.
        if let Value::Number(number) = lua.arg(position) {
            lua.push_bytes(Float::new(if number == 0.0 { 0.0 } else { number }).as_bytes());
            lua.replace(position);
        }
        match lua.arg(position) {
            Value::String(text) => Ok(text),
            _ => Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    };
    positions.map(read).collect()
}

fn acl_check_cmd(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let args = command_args(lua).map_err(Raise::reply)?;
    let unknown = Raise::reply("ERR Invalid command passed to redis.acl_check_cmd()");
    let is_permitted = run.host().permits(&args).ok_or(unknown)?;
    return_boolean(lua, is_permitted)
}

fn error_reply(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    match (lua.arg_count(), lua.arg(1)) {
        (1, Value::String(text)) => {
            let text = text.strip_prefix(b"-").unwrap_or(text);
            let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
            lua.push_tagged("err", [code, text].concat().trim_ascii_end());
        }
        _ => lua.push_tagged("err", BAD_REPLY_ARGUMENTS),
    }
    ONE
}

fn status_reply(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    match (lua.arg_count(), lua.arg(1)) {
        (1, Value::String(text)) => lua.push_tagged("ok", text),
        _ => lua.push_tagged("err", BAD_REPLY_ARGUMENTS),
    }
    ONE
}

fn sha1hex(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg_count() != 1 {
        return Err(Raise::reply("ERR wrong number of arguments"));
    }
    let sha = Sha::of(lua.optional_string(1).unwrap_or_default());
    lua.push_bytes(sha.as_bytes());
    ONE
}

fn setresp(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    run.protocol.set(match only_number(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Raise::reply("ERR RESP version must be 2 or 3.")),
    });
    Ok(Return::Values(0))
}

fn set_repl(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let bits @ 0..=3 = only_number(lua, "set_repl")? else {
        return Err(Raise::reply(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    run.targets.set(Targets { aof: bits & 1 != 0, replicas: bits & 2 != 0 });
    Ok(Return::Values(0))
}

fn log(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    if lua.arg_count() < 2 {
        return Err(Raise::reply("ERR redis.log() requires two arguments or more."));
    }
    let level = lua.optional_number(1);
    let level = level.ok_or(Raise::reply("ERR First argument must be a number (log level)."))?;
    let level = usize::try_from(level as i64).ok().and_then(|index| LEVELS.get(index));
    let &(_, level) = level.ok_or(Raise::reply("ERR Invalid log level."))?;
    let words: Vec<_> = (2..=lua.arg_count()).filter_map(|at| lua.optional_string(at)).collect();
    run.step(words.iter().map(|word| word.len()).sum())?;
    run.host().log(level, &words.join(&b' '));
    Ok(Return::Values(0))
}

fn only_number(lua: &Stack<'_>, name: &str) -> Result<i64, Raise> {
    if lua.arg_count() != 1 {
        return Err(Raise::reply(format!("ERR redis.{name}() requires one argument.")));
    }
    Ok(lua.optional_number(1).unwrap_or(0.0) as i64)
}

fn return_boolean(lua: &mut Stack<'_>, value: bool) -> Result<Return, Raise> {
    lua.push_boolean(value);
    ONE
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_errors};

    #[test]
    fn commands_get_numbers_whole_and_fail_as_asked() {
        check(&[
            ("return redis.call('echo', 2^53 - 1)", "9007199254740991"),
            ("return redis.call('echo', 0.1)", "0.1"),
            ("return redis.pcall('fail').err", "WRONGTYPE failed"),
            ("return redis.error_reply('oops')", "-ERR oops"),
            ("return redis.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
            ("return redis.REDIS_VERSION_NUM", "459268"),
        ]);
        check_errors(&[
            ("redis.call('fail') return 1", "-WRONGTYPE failed script: "),
            ("redis.call('echo', {})", "must be strings or integers"),
        ]);
    }
}
