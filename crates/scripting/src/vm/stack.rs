//! Lua's value stack. Table access is always raw, so nothing here runs a script's metamethods.

use std::ffi::{CStr, CString, c_int};
use std::{ptr, slice};

use mlua::ffi;

use super::boundary::{CAPTURED, call_native};
use super::{Anchor, Native, Raise, Shared};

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

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Value<'a> {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`, the only userdata that scripts can hold.
    Null,
    Thread,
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

/// Why a protected call failed. The error's value is on top of the stack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Failure;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Gc {
    Collect,
    /// Undoes whatever a script set with `collectgarbage`.
    Reset,
}

impl Value<'_> {
    pub(crate) fn type_name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Null => "userdata",
            Self::Thread => "thread",
        }
    }

    pub(crate) fn is_nil(self) -> bool {
        matches!(self, Self::Absent | Self::Nil)
    }
}

/// Reading.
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

    pub(crate) fn arg(&self, position: Slot) -> Value<'call> {
        if position > self.arg_count {
            return Value::Absent;
        }
        // SAFETY: no method removes or replaces a string among the arguments.
        unsafe { self.read(position) }
    }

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

    /// Lua's `#` for a table.
    pub(crate) fn table_len(&self, table: Slot) -> usize {
        self.check_table(table);
        // SAFETY: the slot exists.
        unsafe { ffi::lua_objlen(self.state, table) }
    }

    /// The source and line of the function that is `level` calls up. A native has no line.
    pub(crate) fn position(&self, level: c_int) -> Option<(String, Option<u32>)> {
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

    fn check(&self, slot: Slot) {
        assert!((1..=self.top).contains(&slot), "slot {slot} is not on the stack");
    }

    fn check_table(&self, slot: Slot) {
        assert!(matches!(self.get(slot), Value::Table), "slot {slot} holds no table");
    }
}

/// Pushing and popping.
impl Stack<'_> {
    /// Makes room for `count` more values, if Lua's bound of 8,000 for each call allows it.
    #[must_use]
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

    pub(crate) fn push_number(&mut self, value: f64) {
        // SAFETY: see `push_nil`.
        unsafe { ffi::lua_pushnumber(self.grow(), value) }
    }

    pub(crate) fn push_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        // SAFETY: see `push_nil`. Lua copies the bytes.
        unsafe { ffi::lua_pushlstring(self.grow(), bytes.as_ptr().cast(), bytes.len()) };
    }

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

    /// Pushes the value that the running native captured.
    pub(crate) fn push_captured(&mut self) {
        assert!(self.position_exists(), "only a native has a captured value");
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

    /// Only between two natives, when no argument can be borrowed.
    pub(super) fn release_args(&mut self) {
        self.arg_count = 0;
    }

    /// Turns a number into a string as Lua does, and leaves any other value alone.
    pub(crate) fn stringify_number(&mut self, slot: Slot) {
        self.check(slot);
        // SAFETY: the slot exists.
        unsafe { ffi::lua_tolstring(self.state, slot, ptr::null_mut()) };
    }

    fn position_exists(&self) -> bool {
        // SAFETY: all zeroes is a valid record.
        unsafe { ffi::lua_getstack(self.state, 0, &mut std::mem::zeroed()) != 0 }
    }

    /// Accounts for a value that the caller is about to push.
    fn grow(&mut self) -> *mut ffi::lua_State {
        assert!(self.top < self.capacity, "a push needs reserved room");
        self.top += 1;
        self.state
    }

    /// Accounts for values that the caller is about to pop.
    fn shrink(&mut self, count: Slot) {
        assert!(self.top - count >= self.arg_count, "the arguments stay on the stack");
        self.top -= count;
    }
}

/// Tables.
impl Stack<'_> {
    /// Lua raises an error when a table outgrows 2^26 slots, so natives stop at half of that.
    pub(crate) const MAX_TABLE_LEN: usize = 1 << 25;

    /// Replaces the key on top of the stack with its value in `table`.
    pub(crate) fn look_up(&mut self, table: Slot) {
        self.check_table(table);
        self.shrink(1);
        // SAFETY: the slot holds a table, and the key is above the arguments.
        unsafe { ffi::lua_rawget_(self.grow(), table) }
    }

    pub(crate) fn push_field(&mut self, table: Slot, name: &str) -> Value<'_> {
        self.push_bytes(name);
        self.look_up(table);
        self.last()
    }

    pub(crate) fn push_element(&mut self, table: Slot, index: c_int) -> Value<'_> {
        self.check_table(table);
        // SAFETY: the slot holds a table, and `grow` checks the room.
        unsafe { ffi::lua_rawgeti_(self.grow(), table, index) };
        self.last()
    }

    /// Pops a value, and the key below it, into `table`.
    pub(crate) fn set_entry(&mut self, table: Slot) -> Result<(), Raise> {
        self.check_table(table);
        match self.get(self.top - 1) {
            Value::Nil => return Err(Raise::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Raise::message("table index is NaN")),
            _ => self.shrink(2),
        }
        // SAFETY: the slot holds a table, and the key is one that Lua accepts.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Pops a value into a field of `table`.
    pub(crate) fn set_field(&mut self, table: Slot, name: &str) {
        self.check_table(table);
        self.push_bytes(name);
        self.shrink(2);
        // SAFETY: the slot holds a table, and the key is a string.
        unsafe {
            ffi::lua_insert(self.state, -2);
            ffi::lua_rawset(self.state, table);
        }
    }

    /// Pops a value into an element of `table`.
    pub(crate) fn set_element(&mut self, table: Slot, index: usize) {
        self.check_table(table);
        assert!(index <= Self::MAX_TABLE_LEN);
        self.shrink(1);
        // SAFETY: the slot holds a table, which stays within Lua's bounds.
        unsafe { ffi::lua_rawseti_(self.state, table, index as c_int) }
    }

    /// Calls `visit` with the slots of each key and value. It may push, but must leave the table
    /// alone.
    pub(crate) fn for_each<E>(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<(), E>,
    ) -> Result<(), E> {
        self.check_table(table);
        self.push_nil();
        let key = self.top;
        loop {
            // SAFETY: the slot holds a table, the top is nil or one of its keys, and `grow` checks
            // the room for the value.
            if unsafe { ffi::lua_next(self.grow(), table) } == 0 {
                self.shrink(2);
                return Ok(());
            }
            // The walk needs its key unchanged, so the visitor gets a copy.
            self.push_copy(key);
            let visited = visit(self, key + 2, key + 1);
            self.truncate(if visited.is_ok() { key } else { key - 1 });
            visited?;
        }
    }

    /// Pushes the metatable of a value, if it has one.
    pub(crate) fn push_metatable(&mut self, slot: Slot) -> bool {
        self.check(slot);
        // SAFETY: the slot exists, and `grow` checks the room.
        let found = unsafe { ffi::lua_getmetatable(self.grow(), slot) } != 0;
        if !found {
            self.shrink(1);
        }
        found
    }

    /// Pops a table, to be the metatable of the value in `slot`.
    pub(crate) fn set_metatable(&mut self, slot: Slot) {
        self.check(slot);
        self.take_table();
        // SAFETY: the slot exists, and the top is a table.
        unsafe { ffi::lua_setmetatable(self.state, slot) };
    }

    /// Pops a table, to be the globals of the function in `slot`.
    pub(crate) fn set_environment(&mut self, slot: Slot) {
        self.check(slot);
        self.take_table();
        // SAFETY: the slot exists, and the top is a table.
        unsafe { ffi::lua_setfenv(self.state, slot) };
    }

    /// Pops a table, to be the globals of all code that is compiled from now on.
    pub(crate) fn set_globals(&mut self) {
        self.take_table();
        // SAFETY: the top is a table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    pub(crate) fn set_known(&mut self, known: Known) {
        self.shrink(1);
        // SAFETY: there is a value to pop.
        unsafe { ffi::lua_rawseti_(self.state, ffi::LUA_REGISTRYINDEX, known as c_int) }
    }

    pub(super) fn register(&mut self, slot: Slot) -> c_int {
        assert!(self.reserve(2), "anchoring needs room");
        self.push_copy(slot);
        self.shrink(1);
        // SAFETY: there is a value to pop, and room for the one that `luaL_ref` pushes.
        unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) }
    }

    fn take_table(&mut self) {
        self.check_table(self.top);
        self.shrink(1);
    }
}

/// Running code, and its memory.
impl Stack<'_> {
    /// Compiles source text, and pushes the function or the error's message.
    pub(crate) fn compile(&mut self, source: &[u8], name: &[u8]) -> Result<(), Failure> {
        // Lua does not verify bytecode, and its lexer counts a long bracket in an `int`.
        let refusal = match source {
            [0x1b, ..] => Some("attempt to load a binary chunk"),
            _ if source.len() > MAX_SOURCE_LEN => Some("chunk is longer than 512 MiB"),
            _ => None,
        };
        if let Some(refusal) = refusal {
            self.push_bytes(refusal);
            return Err(Failure);
        }
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        let name = CString::new(name).expect("the name was cut at its first NUL");
        assert!(self.reserve(2), "compiling needs room");

        // SAFETY: loading is a protected call that pushes one value. The parser of Lua 5.1.5 does
        // not protect the chunk's name from the collector, so the collector rests meanwhile.
        let status = unsafe {
            ffi::lua_gc(self.state, ffi::LUA_GCSTOP, 0);
            let state = self.grow();
            self.shared.heap.may_refuse.set(true);
            let status =
                ffi::luaL_loadbuffer(state, source.as_ptr().cast(), source.len(), name.as_ptr());
            self.shared.heap.may_refuse.set(false);
            ffi::lua_gc(state, ffi::LUA_GCRESTART, 0);
            status
        };
        if status == ffi::LUA_OK { Ok(()) } else { Err(Failure) }
    }

    /// Calls `function` with the values above it. Its results, or its error, replace them all.
    ///
    /// The results may fill the stack: the caller must reserve room before it pushes again.
    pub(crate) fn call(&mut self, function: Slot, handler: Option<Slot>) -> Result<(), Failure> {
        self.check(function);
        assert!(handler.is_none_or(|handler| (1..function).contains(&handler)));
        let arg_count = self.top - function;
        self.shrink(arg_count + 1);
        self.shared.heap.may_refuse.set(true);
        // SAFETY: the call is protected, and all its slots exist.
        let status = unsafe {
            let status =
                ffi::lua_pcall(self.state, arg_count, ffi::LUA_MULTRET, handler.unwrap_or(0));
            self.top = ffi::lua_gettop(self.state);
            status
        };
        self.shared.heap.may_refuse.set(false);
        self.capacity = self.capacity.max(self.top);
        if status == ffi::LUA_OK { Ok(()) } else { Err(Failure) }
    }

    /// Fails if the interpreter is over its limit, and collecting garbage does not free an eighth
    /// of it. With less, the script would do little but collect.
    #[inline]
    pub(crate) fn check_memory(&mut self) -> Result<(), Raise> {
        let heap = &self.shared.heap;
        if !heap.is_over_limit() {
            return Ok(());
        }
        self.gc(Gc::Collect);
        let has_room = heap.used_bytes.get() <= heap.limit_bytes.get() / 8 * 7;
        if has_room { Ok(()) } else { Err(Raise::OutOfMemory) }
    }

    pub(crate) fn gc(&mut self, order: Gc) {
        // Lua's default for both the pause and the step multiplier.
        const DEFAULT_PERCENT: c_int = 200;
        // SAFETY: scripts cannot make userdata, so there are no finalizers to run or raise.
        unsafe {
            match order {
                Gc::Collect => ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0),
                Gc::Reset => {
                    ffi::lua_gc(self.state, ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT);
                    ffi::lua_gc(self.state, ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT);
                    ffi::lua_gc(self.state, ffi::LUA_GCRESTART, 0)
                }
            };
        }
    }
}

/// A table grows as it is filled, so a length that data merely claims costs no more than this.
const MAX_SIZE_HINT: usize = 4096;

const MAX_SOURCE_LEN: usize = 512 << 20;
