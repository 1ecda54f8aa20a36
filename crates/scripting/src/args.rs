//! A native's arguments, checked as Lua's own libraries check theirs.

use crate::vm::{Raise, Slot, Stack, Value};

impl<'call> Stack<'call> {
    pub(crate) fn number_arg(&self, position: Slot) -> Result<f64, Raise> {
        self.optional_number(position).ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// A number without its fraction. One that is out of range becomes the nearest in range.
    pub(crate) fn integer_arg(&self, position: Slot) -> Result<i64, Raise> {
        self.number_arg(position).map(|number| number as i64)
    }

    pub(crate) fn integer_arg_or(&self, position: Slot, default: i64) -> Result<i64, Raise> {
        if self.arg(position).is_nil() { Ok(default) } else { self.integer_arg(position) }
    }

    pub(crate) fn optional_number(&self, position: Slot) -> Option<f64> {
        (position <= self.arg_count()).then(|| self.to_number(position))?
    }

    #[inline]
    pub(crate) fn string_arg(&mut self, position: Slot) -> Result<&'call [u8], Raise> {
        self.optional_string(position).ok_or_else(|| self.wrong_type(position, "string"))
    }

    /// A string, or a number in Lua's spelling.
    #[inline]
    pub(crate) fn optional_string(&mut self, position: Slot) -> Option<&'call [u8]> {
        self.arg_if_string(position).or_else(|| self.number_arg_as_string(position))
    }

    /// Checks that an argument is a [`Value::Table`], or a [`Value::Function`].
    pub(crate) fn expect_arg(&self, position: Slot, kind: Value<'_>) -> Result<(), Raise> {
        if self.arg(position) == kind {
            return Ok(());
        }
        Err(self.wrong_type(position, kind.type_name()))
    }

    /// Makes room for `count` more values, or fails with `problem`.
    #[inline]
    pub(crate) fn need_room(&mut self, count: usize, problem: &'static str) -> Result<(), Raise> {
        if self.reserve(count) { Ok(()) } else { Err(Raise::message(problem)) }
    }

    /// Checks that a table that a native is filling may take its `len`th entry.
    pub(crate) fn check_growth(&mut self, len: usize) -> Result<(), Raise> {
        if len > Self::MAX_TABLE_LEN {
            return Err(Raise::message("table overflow"));
        }
        self.check_memory()
    }

    /// How many values lie above the arguments.
    pub(crate) fn pushed(&self) -> usize {
        (self.top() - self.arg_count()) as usize
    }

    #[inline(never)]
    fn number_arg_as_string(&mut self, position: Slot) -> Option<&'call [u8]> {
        if let Value::Number(_) = self.arg(position) {
            self.stringify_number(position);
        }
        self.arg_if_string(position)
    }

    #[cold]
    fn wrong_type(&self, position: Slot, expected: &str) -> Raise {
        let found = self.arg(position).type_name();
        Raise::argument(position, format!("{expected} expected, got {found}"))
    }
}

/// A number's whole part, as the peers' C code gets it on x86-64: the least integer if it does
/// not fit.
pub(crate) fn whole_part(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}
