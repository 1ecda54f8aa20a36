//! Compiled code, and running it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use resp_codec::{Protocol, ReplyBuf};

use crate::libs::random::Rand48;
use crate::run::{Lasting, Run};
use crate::sandbox::{self, Purpose};
use crate::vm::{Anchor, Gc, Known, Raise, Slot, Stack, Value, Vm};
use crate::{Flags, Host, Interrupt, Limits, Product, convert, lossy};

/// An `EVAL` script, or a function of a library.
#[derive(Clone)]
pub struct Script(Rc<Compiled>);

/// What a script is called with.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
}

struct Compiled {
    code: Anchor,
    interpreter: Rc<Interpreter>,
    name: Vec<u8>,
    flags: Option<Flags>,
}

/// A sandboxed Lua.
pub(crate) struct Interpreter {
    pub(crate) vm: Vm,
    pub(crate) lasting: Lasting,
    purpose: Purpose,
}

impl Interpreter {
    pub(crate) fn new(purpose: Purpose, product: Product) -> Rc<Self> {
        let reply = RefCell::new(ReplyBuf::new(Protocol::Resp2));
        let vm = Vm::new();
        let lasting = Lasting { reply, random: Cell::new(Rand48::UNSEEDED) };
        vm.enter(&Run::new(&lasting, None, usize::MAX), |lua| {
            assert!(lua.reserve(64), "a new interpreter has room");
            sandbox::install(lua, purpose, product);
        });
        Rc::new(Self { vm, lasting, purpose })
    }

    /// Keeps the function in `slot`.
    pub(crate) fn keep(
        self: &Rc<Self>,
        lua: &mut Stack<'_>,
        slot: Slot,
        name: Vec<u8>,
        flags: Option<Flags>,
    ) -> Script {
        let code = self.vm.anchor(lua, slot);
        Script(Rc::new(Compiled { code, interpreter: Rc::clone(self), name, flags }))
    }
}

impl Script {
    /// A script's SHA-1, or a function's name.
    pub fn name(&self) -> &[u8] {
        &self.0.name
    }

    /// `None` for a script with no `#!` line, which declares nothing.
    pub fn flags(&self) -> Option<Flags> {
        self.0.flags
    }

    /// Writes one reply, or returns the text of an error reply and writes nothing.
    pub fn run(
        &self,
        input: Input<'_>,
        host: &mut dyn Host,
        limits: Limits,
        reply: &mut ReplyBuf,
    ) -> Result<(), Vec<u8>> {
        let Interpreter { vm, lasting, purpose } = &*self.0.interpreter;
        let run = Run::new(lasting, Some(host), limits.memory_bytes);
        let reply_start = reply.len();
        let outcome = vm.enter(&run, |lua| {
            let outcome = self.call(lua, &run, input, reply);
            lua.truncate(0);
            if *purpose == Purpose::Eval {
                set_globals(lua, |lua, _| lua.push_nil());
            }
            if run.touched_gc.get() {
                lua.gc(Gc::Reset);
            }
            if vm.used_bytes() > limits.memory_bytes / 2 {
                lua.gc(Gc::Collect);
            }
            outcome
        });
        outcome.inspect_err(|_| reply.truncate(reply_start))
    }

    fn call(
        &self,
        lua: &mut Stack<'_>,
        run: &Run<'_>,
        input: Input<'_>,
        reply: &mut ReplyBuf,
    ) -> Result<(), Vec<u8>> {
        const HANDLER: Slot = 1;
        const FUNCTION: Slot = 2;
        let lists = [input.keys, input.args];
        if lists.iter().any(|list| list.len() > Stack::MAX_TABLE_LEN) {
            return Err(b"ERR Too many arguments for a script".to_vec());
        }
        lua.push_known(Known::ErrorHandler);
        lua.push_anchored(&self.0.code);
        match self.0.interpreter.purpose {
            Purpose::Eval => set_globals(lua, |lua, index| push_list(lua, lists[index])),
            Purpose::Functions => lists.iter().for_each(|list| push_list(lua, list)),
        }
        if lua.call(FUNCTION, Some(HANDLER)).is_err() || run.interrupt().is_some() {
            let mut text = failure_text(lua, run);
            if let Some((source, line)) = run.failed_at.take() {
                let place = format!(" script: {}, on @{source}:{line}.", lossy(self.name()));
                text.extend_from_slice(place.as_bytes());
            }
            return Err(text);
        }
        if lua.top() < FUNCTION {
            lua.push_nil();
        }
        lua.truncate(FUNCTION);
        if let Some(text) = convert::error_in(lua, FUNCTION) {
            return Err(text);
        }
        convert::to_reply(lua, run, FUNCTION, reply).map_err(|raise| match raise {
            Raise::Reply(text) => text.into_owned().into_bytes(),
            _ => b"ERR The script's reply is larger than script-memory-limit".to_vec(),
        })
    }
}

/// The error reply for a call that failed with the value on top of the stack.
pub(crate) fn failure_text(lua: &mut Stack<'_>, run: &Run<'_>) -> Vec<u8> {
    if let Some(Interrupt(text)) = run.interrupt() {
        return text.into();
    }
    let error = lua.top();
    lua.stringify_number(error);
    convert::error_in(lua, error).unwrap_or_else(|| match lua.get(error) {
        Value::String(text) => [b"ERR ", text].concat(),
        Value::Nil => b"ERR nil".to_vec(),
        _ => b"ERR unknown error".to_vec(),
    })
}

/// Sets `KEYS` and `ARGV` to what `push` gives for 0 and for 1.
fn set_globals(lua: &mut Stack<'_>, push: impl Fn(&mut Stack<'_>, usize)) {
    lua.push_known(Known::Globals);
    let globals = lua.top();
    for (index, name) in ["KEYS", "ARGV"].into_iter().enumerate() {
        push(lua, index);
        lua.set_field(globals, name);
    }
    lua.pop();
}

fn push_list(lua: &mut Stack<'_>, list: &[&[u8]]) {
    let table = lua.push_table(list.len(), 0);
    for (index, item) in list.iter().enumerate() {
        lua.push_bytes(item);
        lua.set_element(table, index + 1);
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{Rig, check_errors};

    #[test]
    fn a_failure_names_its_cause_and_its_line() {
        check_errors(&[
            ("\nerror('a')", "-ERR user_script:2: a script: "),
            ("\nerror('a')", ", on @user_script:2."),
            ("error({err = 'MINE a'})", "-MINE a script: "),
            ("error({})", "-ERR unknown error"),
            ("error()", "-ERR nil"),
        ]);
    }

    #[test]
    fn memory_is_bounded_and_comes_back() {
        let mut rig = Rig::new();
        for greedy in ["return #('x'):rep(1e9)", "local t while true do t = {t} end"] {
            rig.host.ticks_left = u32::MAX;
            assert!(rig.eval(greedy).contains("not enough memory"), "{greedy}");
            assert_eq!(rig.eval("return #('x'):rep(1e6)"), "1000000");
        }
    }
}
