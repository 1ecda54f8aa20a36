//! The Lua libraries, and the conversions between Lua's values and replies.

use std::cell::RefCell;
use std::time::Duration;

use resp_codec::{Protocol, ReplyBuf};
use scripting::{
    Host, Input, Interrupt, Limits, LogLevel, Product, Retention, ScriptCache, Targets,
};

/// Each gets the lines of the input after the first, which chooses among them.
const SCRIPTS: [&str; 13] = [
    "return cjson.encode(cjson.decode(ARGV[1]))",
    "return cjson.decode(ARGV[1])",
    "return cmsgpack.pack(cmsgpack.unpack(ARGV[1]))",
    "return {cmsgpack.unpack_limit(ARGV[1], ARGV[2], ARGV[3])}",
    "return cjson.encode({cmsgpack.unpack_one(ARGV[1], ARGV[2])})",
    "return {struct.unpack(ARGV[1], ARGV[2], ARGV[3])}",
    "return {struct.pack(unpack(ARGV)), struct.size(ARGV[1])}",
    "return bit[ARGV[1]](unpack(ARGV, 2))",
    "return {string[ARGV[1]](unpack(cjson.decode(ARGV[2])))}",
    "return {table[ARGV[1]](unpack(cjson.decode(ARGV[2])))}",
    "redis.setresp(2 + #ARGV[2] % 2) return redis[ARGV[1]](unpack(cjson.decode(ARGV[2])))",
    "cjson[ARGV[1]](unpack(cjson.decode(ARGV[2]))) return cjson.encode(cjson.decode(ARGV[3]))",
    "local s, p = ARGV[1], ARGV[2] for _ in s:gmatch(p) do end
     return {s:gsub(p, ARGV[3] or string.upper), s:match(p), s:find(p, ARGV[4])}",
];

const LIMITS: Limits = Limits { memory_bytes: 4 << 20, cached_scripts: SCRIPTS.len() };

thread_local! {
    static CACHE: RefCell<ScriptCache> =
        RefCell::new(ScriptCache::new(Product { redis_version: "7.2.4" }));
}

/// Answers a command with the reply that its last argument spells: see [`write_reply`].
struct Echo {
    ticks_left: u32,
}

pub fn libraries(input: &[u8]) {
    let [[choice, ..], ref args @ ..] = crate::split(input, b'\n')[..] else { return };
    scripting::shebang_flags(input).ok();
    let source = SCRIPTS[usize::from(choice.wrapping_sub(b'a')) % SCRIPTS.len()];
    let script =
        CACHE.with_borrow_mut(|cache| cache.add(source.as_bytes(), Retention::Kept, LIMITS));
    let mut reply = ReplyBuf::new(if input.len().is_multiple_of(2) {
        Protocol::Resp2
    } else {
        Protocol::Resp3
    });
    let (input, mut host) = (Input { keys: &[], args }, Echo { ticks_left: 100 });
    if script.expect("our own script").run(input, &mut host, LIMITS, &mut reply).is_ok() {
        crate::assert_one_reply(reply.as_bytes());
    }
}

/// Each byte is the marker of a type. A collection takes what follows it as its elements.
fn write_reply(reply: &mut ReplyBuf, markers: &mut std::slice::Iter<'_, u8>) {
    let (marker, text) = (markers.next(), markers.as_slice());
    match marker {
        Some(b'+') => reply.simple(text),
        Some(b'-') => reply.error(text),
        Some(b':') => reply.integer(i64::MIN),
        Some(b'$') => reply.bulk(text),
        Some(b'=') => reply.text(text),
        Some(b',') => reply.double_text(text),
        Some(b'(') => reply.big_number(text),
        Some(b'#') => reply.boolean(true),
        Some(kind @ (b'*' | b'~' | b'%')) if text.len() < 100 => {
            match kind {
                b'*' => reply.array(2),
                b'~' => reply.set(2),
                _ => reply.map(1),
            }
            (0..2).for_each(|_| write_reply(reply, markers));
        }
        _ => reply.null(),
    }
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], _: Targets, reply: &mut ReplyBuf) {
        write_reply(reply, &mut args[args.len() - 1].iter());
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn cpu_time(&mut self) -> Duration {
        Duration::ZERO
    }

    fn tick(&mut self) -> Result<(), Interrupt> {
        self.ticks_left = self.ticks_left.checked_sub(1).ok_or(Interrupt("ERR killed"))?;
        Ok(())
    }
}
