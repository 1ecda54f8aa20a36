//! How a command asks to wait for data.

use std::time::Duration;

use keyspace::UnixMs;
use resp_codec::float::{parse_f64, parse_f64_lenient};

use crate::extended::Extended;
use crate::{Arg, Error, Result};

/// A command that found nothing to serve.
///
/// The server runs it again, in arrival order, when one of its keys has changed and holds the right
/// type. If it asks to wait again, it keeps its place and its deadline. At the deadline the server
/// replies with a null array.
#[derive(Debug)]
pub struct Block {
    pub keys: Vec<Vec<u8>>,
    /// As `TYPE` names it.
    pub type_name: &'static str,
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    /// Where the request gives that.
    pub timeout_arg: Option<TimeoutArg>,
    /// Also run it again when a key is removed or holds another type, so that it can fail.
    pub wake_when_gone: bool,
    /// What to run in place of the original request, if that means something else later.
    pub retry_as: Option<Vec<Vec<u8>>>,
    /// When to run it again, even if no key has changed.
    pub retry_at: Option<UnixMs>,
}

/// The index of the argument that is a request's timeout, and its unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeoutArg {
    Seconds(usize),
    Milliseconds(usize),
}

impl Block {
    pub fn new(keys: &[&[u8]], type_name: &'static str, timeout: Option<Duration>) -> Self {
        let keys = keys.iter().map(|key| key.to_vec()).collect();
        Self {
            keys,
            type_name,
            timeout,
            timeout_arg: None,
            wake_when_gone: false,
            retry_as: None,
            retry_at: None,
        }
    }
}

impl TimeoutArg {
    /// Has a request wait for only this long. It is never 0, which would mean for ever.
    pub fn shorten(self, request: &mut [Vec<u8>], left: Duration) {
        let ms = left.as_millis() + 1;
        match self {
            Self::Seconds(index) => {
                request[index] = format!("{}.{:03}", ms / 1000, ms % 1000).into()
            }
            Self::Milliseconds(index) => request[index] = ms.to_string().into(),
        }
    }
}

/// A timeout in seconds, which may have a fraction. 0 is none.
pub fn parse_timeout_secs(arg: &[u8], now: UnixMs) -> Result<Option<Duration>> {
    // The peers read a wider float, so one that a double cannot hold is still a number.
    let beyond_doubles = || {
        Extended::parse(arg)
            .and(parse_f64_lenient(arg))
            .map(|secs| secs + f64::MIN_POSITIVE.copysign(secs))
    };
    let secs = parse_f64(arg).or_else(beyond_doubles);
    let secs = secs.ok_or(Error::new("ERR timeout is not a float or out of range"))?;
    // The cast saturates, and the range check below refuses what it saturates to.
    check_timeout((secs * 1000.0).ceil() as i64, now)
}

/// A timeout in whole milliseconds. 0 is none.
pub fn parse_timeout_ms(arg: &[u8], now: UnixMs) -> Result<Option<Duration>> {
    let error = "ERR timeout is not an integer or out of range";
    check_timeout(arg.integer_or(i64::MIN..=i64::MAX, error)?, now)
}

fn check_timeout(ms: i64, now: UnixMs) -> Result<Option<Duration>> {
    match u64::try_from(ms) {
        Err(_) => Err(Error::new("ERR timeout is negative")),
        Ok(0) => Ok(None),
        Ok(_) if now.0.checked_add(ms).is_none() => Err(Error::new("ERR timeout is out of range")),
        Ok(ms) => Ok(Some(Duration::from_millis(ms))),
    }
}
