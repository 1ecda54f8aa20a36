//! Child processes: a Sentinel's scripts, and those that the process inherits. As process 1 of a
//! container it inherits every orphan, and each stays a zombie until it is waited for.

use std::iter;

use rustix::process::{Pid, WaitOptions, WaitStatus, wait};

/// Collects every child that has ended, whoever started it. It never blocks.
///
/// A child's status is given only once, so each mode has one caller, and nothing else may wait.
pub(crate) fn reap_children() -> impl Iterator<Item = (Pid, WaitStatus)> {
    iter::from_fn(|| {
        if !platform::owns_process() {
            return None;
        }
        // The only possible error says that there are no children.
        wait(WaitOptions::NOHANG).ok().flatten()
    })
}
