//! What a node reports of its host. One that has no process of its own knows none of it.

use std::path::PathBuf;

use platform::owns_process;

pub(crate) fn executable() -> PathBuf {
    owns_process().then(std::env::current_exe).and_then(Result::ok).unwrap_or_default()
}

pub(crate) fn system_name() -> String {
    let Some(system) = owns_process().then(rustix::system::uname) else { return String::new() };
    let parts = [system.sysname(), system.release(), system.machine()];
    parts.map(|part| part.to_string_lossy()).join(" ")
}

pub(crate) fn system_memory_bytes() -> usize {
    let system = owns_process().then(rustix::system::sysinfo);
    system.map_or(0, |system| system.totalram as usize * system.mem_unit as usize)
}
