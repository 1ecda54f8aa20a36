//! The ways in which Lua calls Rust: native functions, the instruction hook, and a sort's comparison.

use std::borrow::Cow;
use std::ffi::c_int;
use std::ptr;

use mlua_sys as ffi;

use super::{Shared, Stack};
use crate::run::Run;

/// A Lua function written in Rust. Its arguments are the first slots of the stack.
pub(crate) type Native = fn(&mut Stack<'_>, &Run<'_>) -> Result<Return, Raise>;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Return {
    /// The results are this many values from the top of the stack.
    Values(usize),
    /// The arguments go on to the stock function that the native replaced.
    Stock,
    /// Another native takes over, for which the arguments are ordinary values that it may use up.
    Consume(Native),
}

/// An error for Lua code to catch.
#[derive(Debug)]
pub(crate) enum Raise {
    /// A string, to follow the caller's `source:line:`.
    Message(Cow<'static, str>),
    /// Lua's `bad argument #n to 'name' (problem)`.
    Argument(c_int, Cow<'static, str>),
    /// The table `{err = text}`.
    Reply(Cow<'static, str>),
    /// The value on top of the stack.
    Top,
    OutOfMemory,
}

impl Raise {
    /// How Lua itself words a refused allocation.
    pub(crate) const OUT_OF_MEMORY: &str = "not enough memory";

    pub(crate) fn message(text: impl Into<Cow<'static, str>>) -> Self {
        Self::Message(text.into())
    }

    pub(crate) fn argument(position: c_int, problem: impl Into<Cow<'static, str>>) -> Self {
        Self::Argument(position, problem.into())
    }

    pub(crate) fn reply(text: impl Into<Cow<'static, str>>) -> Self {
        Self::Reply(text.into())
    }
}

/// The closure that carries a native keeps the native, and one Lua value for it, as upvalues.
pub(super) const NATIVE: c_int = ffi::lua_upvalueindex(1);
pub(super) const CAPTURED: c_int = ffi::lua_upvalueindex(2);

/// # Safety
///
/// Only Lua may call this, for a closure made by [`Stack::push_closure`].
pub(super) unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: the first upvalue is a `Native`, and scripts cannot reach upvalues. This frame owns
    // nothing by the time that anything below can raise.
    unsafe {
        let native = std::mem::transmute::<*mut _, Native>(ffi::lua_touserdata(state, NATIVE));
        match cross(state, native) {
            Exit::Values(count) => count,
            Exit::Stock(stock) => stock(state),
            Exit::Argument(position) => {
                ffi::luaL_argerror(state, position, ffi::lua_tostring(state, -1))
            }
            Exit::Error => ffi::lua_error(state),
        }
    }
}

/// Sets the hook, and starts its count afresh. Coroutines inherit it.
///
/// # Safety
///
/// `state` is live.
pub(super) unsafe fn restart_hook(state: *mut ffi::lua_State) {
    // SAFETY: the caller vouches for the state.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_PER_TICK) };
}

/// About five microseconds of work, against some 50 ns for a tick.
const INSTRUCTIONS_PER_TICK: c_int = 1000;

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls the hook with a live state and the same spare room as it gives a native.
    unsafe { tick(state) }
}

/// Gives the host its turn. Then calls the function in its upvalue, or for nil applies `<`.
///
/// # Safety
///
/// Only Lua may call this, for a closure made by [`Stack::make_interruptible_comparison`].
pub(super) unsafe extern "C-unwind" fn compare(state: *mut ffi::lua_State) -> c_int {
    const FUNCTION: c_int = ffi::lua_upvalueindex(1);
    // SAFETY: the call has just begun, with room for the one push. This frame owns nothing, so
    // anything may raise.
    unsafe {
        tick(state);
        ffi::lua_settop(state, 2);
        if ffi::lua_isnil(state, FUNCTION) == 0 {
            ffi::lua_pushvalue(state, FUNCTION);
            ffi::lua_insert(state, 1);
            ffi::lua_call(state, 2, 1);
        } else {
            ffi::lua_pushboolean(state, ffi::lua_lessthan(state, 1, 2));
        }
    }
    1
}

/// Raises the host's interrupt, if there is one.
///
/// # Safety
///
/// Lua has just called into Rust with `state`, and the caller owns nothing.
unsafe fn tick(state: *mut ffi::lua_State) {
    let tick: Native = |_, run| run.tick().map(|()| Return::Values(0));
    // SAFETY: the caller vouches for the state, and for its own frame.
    unsafe {
        if !matches!(cross(state, tick), Exit::Values(_)) {
            ffi::lua_error(state);
        }
    }
}

/// What is left to do once no Rust value needs dropping. An error's value is on the stack.
#[derive(Clone, Copy)]
enum Exit {
    Values(c_int),
    Stock(ffi::lua_CFunction),
    Argument(c_int),
    Error,
}

/// # Safety
///
/// Lua has just called into Rust with `state`.
unsafe fn cross(state: *mut ffi::lua_State, native: Native) -> Exit {
    // SAFETY: the allocator's pointer is the `Shared` of the state. Lua code runs only inside
    // `Vm::enter`, which keeps the run alive.
    let (shared, run, mut stack) = unsafe {
        let mut shared = ptr::null_mut();
        ffi::lua_getallocf(state, &raw mut shared);
        let shared = &*shared.cast::<Shared>();
        (shared, &*shared.run.get().cast::<Run<'_>>(), Stack::new(state, shared))
    };
    shared.heap.may_refuse.set(false);
    let mut result = native(&mut stack, run);
    while let Ok(Return::Consume(next)) = result {
        stack.release_args();
        result = next(&mut stack, run);
    }
    let exit = match result.and_then(|done| stack.check_memory().map(|()| done)) {
        Ok(Return::Consume(_)) => unreachable!("the loop above has followed it"),
        Ok(Return::Values(count)) => {
            assert!(count <= stack.top() as usize, "a native returned more than it pushed");
            Exit::Values(count as c_int)
        }
        Ok(Return::Stock) => {
            stack.truncate(stack.arg_count());
            // SAFETY: the upvalue index is valid inside a native.
            let stock = unsafe { ffi::lua_tocfunction(state, CAPTURED) };
            Exit::Stock(stock.expect("the native captured the function that it replaced"))
        }
        Err(raise) => push_error(&mut stack, raise),
    };
    shared.heap.may_refuse.set(true);
    exit
}

fn push_error(stack: &mut Stack<'_>, raise: Raise) -> Exit {
    if !matches!(raise, Raise::Top) {
        stack.truncate(stack.arg_count());
    }
    match raise {
        Raise::Top => assert!(stack.top() > stack.arg_count(), "an error needs a value"),
        Raise::OutOfMemory => stack.push_bytes(Raise::OUT_OF_MEMORY),
        Raise::Reply(text) => stack.push_tagged("err", text.as_bytes()),
        Raise::Message(text) => match stack.source_line(1) {
            Some((source, Some(line))) => stack.push_bytes(format!("{source}:{line}: {text}")),
            _ => stack.push_bytes(text.as_bytes()),
        },
        Raise::Argument(position, problem) => {
            stack.push_bytes(problem.as_bytes());
            return Exit::Argument(position);
        }
    }
    Exit::Error
}
