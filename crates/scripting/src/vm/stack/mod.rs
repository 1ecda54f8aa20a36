//! Lua's value stack. Table access is always raw, so nothing here runs a script's metamethods.

mod calls;
mod pushing;
mod tables;
mod value;

use std::ffi::{CStr, c_int};
use std::slice;

use mlua_sys as ffi;

pub(crate) use self::calls::Gc;
pub(crate) use self::value::Value;
use super::Shared;

/// A place on the stack, counted from 1.
pub(crate) type Slot = c_int;

/// The stack of one call.
///
/// The arguments stay in place for all of `'call`, so their strings can be borrowed for that long.
/// Twenty more slots are free at the start; a function that may need more asks with
/// [`Stack::reserve`]. A misuse is a bug in this crate and panics, whatever the script did.
pub(crate) struct Stack<'call> {
    state: *mut ffi::lua_State,
    shared: &'call Shared,
    arg_count: Slot,
    top: Slot,
    capacity: Slot,
}

/// Values that the sandbox keeps out of scripts' reach.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Known {
    /// A table from each read-only view to the table behind it.
    Views = -1,
    /// The table behind `_G`.
    Globals = -2,
    /// The metatable that shows a library the few globals that it has while it loads.
    LoadingScope = -3,
    ErrorHandler = -4,
    /// The functions that the loading library has registered, in order.
    Callbacks = -5,
}

impl<'call> Stack<'call> {
    /// # Safety
    ///
    /// `state` is live and belongs to `shared`, its current call has just begun, and nothing else
    /// uses that call's stack during `'call`.
    pub(super) unsafe fn new(state: *mut ffi::lua_State, shared: &'call Shared) -> Self {
        // SAFETY: the caller vouches for the state.
        let top = unsafe { ffi::lua_gettop(state) };
        Self { state, shared, arg_count: top, top, capacity: top + ffi::LUA_MINSTACK }
    }

    pub(crate) fn arg_count(&self) -> Slot {
        self.arg_count
    }

    pub(crate) fn top(&self) -> Slot {
        self.top
    }

    #[inline]
    pub(crate) fn arg(&self, position: Slot) -> Value<'call> {
        if position > self.arg_count {
            return Value::Absent;
        }
        // SAFETY: no method removes or replaces a string among the arguments.
        unsafe { self.read(position) }
    }

    /// An argument, if it is a string. This is short enough to be inlined where `arg` is not.
    #[inline(always)]
    pub(crate) fn arg_if_string(&self, position: Slot) -> Option<&'call [u8]> {
        // SAFETY: the slot exists and holds a string, which stays in place as for `arg`.
        unsafe {
            if !(1..=self.arg_count).contains(&position)
                || ffi::lua_type(self.state, position) != ffi::LUA_TSTRING
            {
                return None;
            }
            let mut len = 0;
            let start = ffi::lua_tolstring(self.state, position, &raw mut len);
            Some(slice::from_raw_parts(start.cast(), len))
        }
    }

    #[inline]
    pub(crate) fn get(&self, slot: Slot) -> Value<'_> {
        // SAFETY: the borrow keeps the slot from changing.
        unsafe { self.read(slot) }
    }

    pub(crate) fn last(&self) -> Value<'_> {
        self.get(self.top)
    }

    /// A number, or a string that Lua reads as one.
    pub(crate) fn to_number(&self, slot: Slot) -> Option<f64> {
        self.check(slot);
        // SAFETY: the slot exists.
        unsafe {
            let number = ffi::lua_tonumber(self.state, slot);
            (number != 0.0 || ffi::lua_isnumber(self.state, slot) != 0).then_some(number)
        }
    }

    /// Whether the slot holds a function that is written in Lua.
    pub(crate) fn is_lua_function(&self, slot: Slot) -> bool {
        // SAFETY: `get` has checked that the slot exists.
        self.get(slot) == Value::Function && unsafe { ffi::lua_iscfunction(self.state, slot) } == 0
    }

    /// Lua's `#` for a table.
    pub(crate) fn table_len(&self, table: Slot) -> usize {
        self.check_table(table);
        // SAFETY: the slot exists.
        unsafe { ffi::lua_objlen(self.state, table) }
    }

    /// The source and line of the function that is `level` calls up. A native has no line.
    pub(crate) fn source_line(&self, level: c_int) -> Option<(String, Option<u32>)> {
        // SAFETY: all zeroes is a valid record, which `lua_getinfo` fills in only after
        // `lua_getstack` found the level. It ends `short_src` with a NUL.
        unsafe {
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            if ffi::lua_getstack(self.state, level, &raw mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &raw mut record);
            let source = CStr::from_ptr(record.short_src.as_ptr()).to_string_lossy();
            Some((source.into_owned(), u32::try_from(record.currentline).ok()))
        }
    }

    /// # Safety
    ///
    /// A string in the slot stays there during `'a`.
    #[inline]
    unsafe fn read<'a>(&self, slot: Slot) -> Value<'a> {
        self.check(slot);
        // SAFETY: the slot exists, and each accessor matches its type. Lua never moves a string.
        unsafe {
            match ffi::lua_type(self.state, slot) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, slot) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, slot)),
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(self.state, slot, &raw mut len);
                    Value::String(slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    #[inline]
    fn check(&self, slot: Slot) {
        assert!((1..=self.top).contains(&slot), "slot {slot} is not on the stack");
    }

    #[inline]
    fn check_table(&self, slot: Slot) {
        assert!(matches!(self.get(slot), Value::Table), "slot {slot} holds no table");
    }

    /// Accounts for a value that the caller is about to push.
    #[inline]
    fn grow(&mut self) -> *mut ffi::lua_State {
        assert!(self.top < self.capacity, "a push needs reserved room");
        self.top += 1;
        self.state
    }

    /// Accounts for values that the caller is about to pop.
    #[inline]
    fn shrink(&mut self, count: Slot) {
        assert!(self.top - count >= self.arg_count, "the arguments stay on the stack");
        self.top -= count;
    }
}
