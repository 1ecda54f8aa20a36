//! A command as the test sees it.

use std::fmt;
use std::ops::{Deref, DerefMut};

use regent_tests::Request;

#[derive(Clone, Default)]
pub struct Command(Vec<Vec<u8>>);

impl Command {
    pub fn new(request: impl Request) -> Self {
        Self(request.arguments())
    }

    /// Templates write it in upper case, and nothing changes it.
    pub fn name(&self) -> &str {
        str::from_utf8(&self[0]).expect("names are ASCII")
    }

    /// The argument at `index`, or nothing if there are too few.
    pub fn arg(&self, index: usize) -> &[u8] {
        self.get(index).map_or(&[], Vec::as_slice)
    }

    pub fn integer(&self, index: usize) -> Option<i64> {
        resp_codec::parse_i64(self.arg(index))
    }

    pub fn has(&self, option: &str) -> bool {
        self.after(option).next().is_some()
    }

    /// The index that follows each use of an option.
    pub fn after(&self, option: &str) -> impl Iterator<Item = usize> {
        (2..=self.len()).filter(|next| self[next - 1].eq_ignore_ascii_case(option.as_bytes()))
    }

    /// This command as the last arguments of another.
    pub fn behind(&self, prefix: impl Request) -> Self {
        Self([prefix.arguments(), self.0.clone()].concat())
    }
}

impl Deref for Command {
    type Target = Vec<Vec<u8>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Command {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Request for Command {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.0.clone()
    }
}

/// A line that can be pasted into a command-line client.
impl fmt::Display for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())?;
        for argument in &self[1..] {
            let escaped = argument.escape_ascii().to_string();
            let is_plain = !escaped.is_empty() && !escaped.contains([' ', '\\']);
            if is_plain { write!(out, " {escaped}")? } else { write!(out, " \"{escaped}\"")? }
        }
        Ok(())
    }
}
