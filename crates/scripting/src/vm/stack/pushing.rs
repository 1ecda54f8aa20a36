//! Pushing and popping.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ptr;

use mlua_sys as ffi;

use super::{Known, Slot, Stack, Value};
use crate::vm::boundary::{CAPTURED, call_native, compare};
use crate::vm::{Anchor, Native};

/// A table grows as it is filled, so a length that data merely claims costs no more than this.
const MAX_SIZE_HINT: usize = 4096;
const ITERATION: c_int = ffi::lua_upvalueindex(4);

impl Stack<'_> {
    /// Makes room for `count` more values, if Lua's bound of 8,000 for each call allows it.
    #[must_use]
    #[inline]
    pub(crate) fn reserve(&mut self, count: usize) -> bool {
        if count <= (self.capacity - self.top) as usize {
            return true;
        }
        let Ok(count) = c_int::try_from(count) else { return false };
        // SAFETY: the state is live.
        let granted = unsafe { ffi::lua_checkstack(self.state, count) } != 0;
        if granted {
            self.capacity = self.top + count;
        }
        granted
    }

    #[inline]
    pub(crate) fn truncate(&mut self, top: Slot) {
        assert!(top <= self.top);
        self.shrink(self.top - top);
        // SAFETY: the stack only shrinks.
        unsafe { ffi::lua_settop(self.state, top) }
    }

    pub(crate) fn pop(&mut self) {
        self.truncate(self.top - 1);
    }

    pub(crate) fn push_nil(&mut self) {
        // SAFETY: `grow` checks the room, here and in each push below.
        unsafe { ffi::lua_pushnil(self.grow()) }
    }

    pub(crate) fn push_null(&mut self) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_pushlightuserdata(self.grow(), ptr::null_mut()) }
    }

    pub(crate) fn push_boolean(&mut self, value: bool) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_pushboolean(self.grow(), value.into()) }
    }

    #[inline]
    pub(crate) fn push_number(&mut self, value: f64) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_pushnumber(self.grow(), value) }
    }

    pub(crate) fn push_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        // An empty slice may point nowhere, which C does not allow.
        let start = if bytes.is_empty() { c"".as_ptr().cast() } else { bytes.as_ptr() };
        // SAFETY: see `push_nil`. Lua copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.grow(), start.cast(), bytes.len()) };
    }

    #[inline]
    pub(crate) fn push_copy(&mut self, slot: Slot) {
        self.check(slot);
        // SAFETY: see `push_nil`. The slot exists.
        unsafe { ffi::lua_pushvalue(self.grow(), slot) }
    }

    /// Pushes an empty table with room for so many elements and named fields, and gives its slot.
    pub(crate) fn push_table(&mut self, elements: usize, fields: usize) -> Slot {
        let hint = |len: usize| len.min(MAX_SIZE_HINT) as c_int;
        // SAFETY: see `push_nil`. The sizes are far below those at which Lua raises an error.
        unsafe { ffi::lua_createtable(self.grow(), hint(elements), hint(fields)) };
        self.top
    }

    /// Pushes `{[tag] = text}`.
    pub(crate) fn push_tagged(&mut self, tag: &str, text: &[u8]) {
        let table = self.push_table(0, 1);
        self.push_bytes(text);
        self.set_field(table, tag);
    }

    pub(crate) fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Replaces the top value with a native that can get it back from [`Stack::push_captured`].
    pub(crate) fn push_closure(&mut self, native: Native) {
        // SAFETY: see `push_nil`. The closure takes the two values that `call_native` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.grow(), native as *mut _);
            self.shrink(2);
            ffi::lua_insert(self.state, -2);
            ffi::lua_pushcclosure(self.grow(), call_native, 2);
        }
    }

    /// Replaces the top three values with an iterator: a native that captures two strings and a
    /// number. See [`Stack::push_iteration`].
    pub(crate) fn push_iterator(&mut self, native: Native) {
        // SAFETY: see `push_nil`. The closure's first value is the one that `call_native` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.grow(), native as *mut _);
            self.shrink(4);
            ffi::lua_insert(self.state, -4);
            ffi::lua_pushcclosure(self.grow(), call_native, 4);
        }
    }

    /// Pushes the strings of the running iterator, and returns its number.
    pub(crate) fn push_iteration(&mut self) -> f64 {
        assert!(self.is_in_native(), "only a native has captured values");
        // SAFETY: see `push_nil`. A native is running, and reads an upvalue that it lacks as nil.
        unsafe {
            ffi::lua_pushvalue(self.grow(), CAPTURED);
            ffi::lua_pushvalue(self.grow(), ffi::lua_upvalueindex(3));
            ffi::lua_tonumber(self.state, ITERATION)
        }
    }

    /// Changes the number of the running iterator.
    pub(crate) fn set_iteration(&mut self, number: f64) {
        assert!(self.is_in_native(), "only a native has captured values");
        self.push_number(number);
        self.shrink(1);
        // SAFETY: a native is running, and the upvalue is replaced only if it has one.
        unsafe {
            assert_eq!(ffi::lua_type(self.state, ITERATION), ffi::LUA_TNUMBER);
            ffi::lua_replace(self.state, ITERATION);
        }
    }

    /// Replaces the top value, a function of two arguments or nil for `<`, with one that first gives
    /// the host its turn.
    pub(crate) fn make_interruptible_comparison(&mut self) {
        self.shrink(1);
        // SAFETY: see `push_nil`. The closure takes the one value that `compare` expects.
        unsafe { ffi::lua_pushcclosure(self.grow(), compare, 1) }
    }

    /// Pushes the value that the running native captured.
    pub(crate) fn push_captured(&mut self) {
        assert!(self.is_in_native(), "only a native has a captured value");
        // SAFETY: see `push_nil`. A native is running, and each has this upvalue.
        unsafe { ffi::lua_pushvalue(self.grow(), CAPTURED) }
    }

    pub(crate) fn push_globals(&mut self) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_pushvalue(self.grow(), ffi::LUA_GLOBALSINDEX) }
    }

    pub(crate) fn push_known(&mut self, known: Known) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_rawgeti_(self.grow(), ffi::LUA_REGISTRYINDEX, known as c_int) }
    }

    pub(crate) fn push_anchored(&mut self, anchor: &Anchor) {
        assert!(ptr::eq(&*anchor.shared, self.shared), "the value is another interpreter's");
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_rawgeti_(self.grow(), ffi::LUA_REGISTRYINDEX, anchor.key) }
    }

    /// Pops a value into `slot`, which must not be an argument that is a string.
    pub(crate) fn replace(&mut self, slot: Slot) {
        self.check(slot);
        assert!(!matches!(self.arg(slot), Value::String(_)), "the string may be borrowed");
        self.shrink(1);
        // SAFETY: both slots exist.
        unsafe { ffi::lua_replace(self.state, slot) }
    }

    /// Moves the top value down to `slot`, which must lie above the arguments.
    pub(crate) fn insert(&mut self, slot: Slot) {
        self.check(slot);
        assert!(slot > self.arg_count, "the arguments stay in place");
        // SAFETY: the slot exists.
        unsafe { ffi::lua_insert(self.state, slot) }
    }

    /// Makes all that has been pushed count as arguments, so that its strings can be borrowed.
    pub(crate) fn keep_as_args(&mut self) {
        self.arg_count = self.top;
    }

    /// Only between two natives, when no argument can be borrowed.
    pub(in crate::vm) fn release_args(&mut self) {
        self.arg_count = 0;
    }

    /// Turns a number into a string as Lua does, and leaves any other value alone.
    pub(crate) fn stringify_number(&mut self, slot: Slot) {
        self.check(slot);
        // SAFETY: the slot exists.
        unsafe { ffi::lua_tolstring(self.state, slot, ptr::null_mut()) };
    }

    fn is_in_native(&self) -> bool {
        let mut record = MaybeUninit::uninit();
        // SAFETY: Lua only writes to the record.
        unsafe { ffi::lua_getstack(self.state, 0, record.as_mut_ptr()) != 0 }
    }
}
