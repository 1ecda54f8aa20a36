//! A host and a cache for tests.

use std::time::Duration;

use resp_codec::{Frame, Protocol, ReplyBuf};

use crate::{
    Host, Input, Interrupt, Limits, LogLevel, Product, Retention, Script, ScriptCache, Targets,
    lossy,
};

pub const LIMITS: Limits = Limits { memory_bytes: 16 << 20, cached_scripts: 16 };
pub const PRODUCT: Product = Product { redis_version: "7.2.4" };

pub struct Rig {
    pub host: TestHost,
    cache: ScriptCache,
}

/// Knows `echo text`, and `raw reply`. Any other command fails.
pub struct TestHost {
    pub calls: Vec<String>,
    pub ticks_left: u32,
}

impl Rig {
    pub fn new() -> Self {
        Self {
            host: TestHost { calls: Vec::new(), ticks_left: 10_000 },
            cache: ScriptCache::new(PRODUCT),
        }
    }

    pub fn eval(&mut self, source: &str) -> String {
        match self.cache.add(source.as_bytes(), Retention::Evictable, LIMITS) {
            Ok(script) => self.run(&script),
            Err(error) => format!("-{error}"),
        }
    }

    pub fn run(&mut self, script: &Script) -> String {
        let mut reply = ReplyBuf::new(Protocol::Resp2);
        match script.run(Input { keys: &[], args: &[] }, &mut self.host, LIMITS, &mut reply) {
            Ok(()) => show(&Frame::parse(reply.as_bytes()).unwrap().unwrap().0),
            Err(text) => format!("-{}", lossy(&text)),
        }
    }
}

pub fn check(cases: &[(&str, &str)]) {
    for (source, expected) in cases {
        assert_eq!(Rig::new().eval(source), *expected, "{source}");
    }
}

pub fn check_errors(cases: &[(&str, &str)]) {
    for (source, part) in cases {
        let reply = Rig::new().eval(source);
        assert!(reply.starts_with('-') && reply.contains(part), "{source}: {reply}");
    }
}

fn show(frame: &Frame) -> String {
    match frame {
        Frame::Integer(number) => number.to_string(),
        Frame::Error(text) => format!("-{}", lossy(text)),
        Frame::Array(items) => {
            format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(", "))
        }
        _ => frame.as_bytes().map_or("nil".into(), |text| lossy(text).into_owned()),
    }
}

impl Host for TestHost {
    fn call(&mut self, args: &[&[u8]], _: Targets, reply: &mut ReplyBuf) {
        self.calls.push(lossy(args[0]).into_owned());
        match args {
            [b"echo", text] => reply.bulk(text),
            [b"raw", encoded] => reply.raw(encoded),
            _ => reply.error("WRONGTYPE failed"),
        }
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn cpu_time(&mut self) -> Duration {
        Duration::ZERO
    }

    fn tick(&mut self) -> Result<(), Interrupt> {
        self.ticks_left = self.ticks_left.checked_sub(1).ok_or(Interrupt("ERR interrupted"))?;
        Ok(())
    }
}
