//! Compiling and running code, and collecting its garbage.

use std::ffi::{CString, c_int};

use mlua_sys as ffi;
use resp_codec::c_text::until_nul;

use super::{Slot, Stack};
use crate::vm::Raise;

/// Why a protected call failed. The error's value is on top of the stack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Failure;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Gc {
    Collect,
    /// Undoes whatever a script set with `collectgarbage`.
    Reset,
}

/// Lua's lexer counts in an `int`, and this is as long as a request's argument is by default.
const MAX_SOURCE_LEN: usize = 512 << 20;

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
        let name = CString::new(until_nul(name)).expect("the name was cut at its first NUL");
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

    pub(crate) fn used_bytes(&self) -> usize {
        self.shared.heap.used_bytes.get()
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

#[cfg(test)]
mod tests {
    use super::{Failure, MAX_SOURCE_LEN};
    use crate::run::Run;
    use crate::sandbox::Purpose;
    use crate::script::Interpreter;
    use crate::testing::PRODUCT;
    use crate::vm::Value;

    #[test]
    fn a_source_that_the_lexer_could_miscount_is_refused() {
        let interpreter = Interpreter::new(Purpose::Eval, PRODUCT);
        interpreter.vm.enter(&Run::new(&interpreter.lasting, None, usize::MAX), |lua| {
            assert_eq!(lua.compile(b"return [==[ ]] ]==]", b"short"), Ok(()));
            assert_eq!(lua.compile(&vec![0; MAX_SOURCE_LEN + 1], b"long"), Err(Failure));
            assert!(lua.last() == Value::String(b"chunk is longer than 512 MiB"));
        });
    }
}
