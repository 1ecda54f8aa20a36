//! What the kernel knows of a server's process.

use std::fs;

use regent_tests::Node;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_setaffinity};

pub const SERVER_CORE: &[usize] = &[0];
pub const LOAD_CORE: &[usize] = &[1];
pub const BOTH_CORES: &[usize] = &[0, 1];

/// Pins every thread, and so those that it starts later.
pub fn pin(node: &Node, cores: &[usize]) {
    pin_process(node.pid(), cores);
}

pub fn pin_process(pid: u32, cores: &[usize]) {
    for task in fs::read_dir(format!("/proc/{pid}/task")).expect("listing threads").flatten() {
        // A thread may end between being listed and being pinned.
        let _ = sched_setaffinity(
            task.file_name().to_string_lossy().parse().ok().and_then(Pid::from_raw),
            &set_of(cores),
        );
    }
}

pub fn pin_self(cores: &[usize]) {
    sched_setaffinity(None, &set_of(cores)).expect("the benchmark needs cores 0 and 1");
}

pub fn cpu_secs(node: &Node) -> f64 {
    let info = node.client().info("cpu");
    ["used_cpu_sys", "used_cpu_user"]
        .iter()
        .map(|field| info.text(field).parse::<f64>().expect("seconds"))
        .sum()
}

/// How long the main thread has been on a core. The kernel counts it up to a timer tick late.
pub fn loop_ms(node: &Node) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/schedstat", node.pid())).expect("it runs");
    stat.split(' ').next().and_then(|ns| ns.parse::<f64>().ok()).expect("nanoseconds") / 1e6
}

/// Resident memory, with that of forked children. A page that they share counts once.
pub fn resident_bytes(node: &Node) -> f64 {
    let children =
        fs::read_to_string(format!("/proc/{0}/task/{0}/children", node.pid())).unwrap_or_default();
    let private_bytes = |child| field_bytes(child, "smaps_rollup", "Private_Dirty:");
    field_bytes(&node.pid().to_string(), "smaps_rollup", "Rss:")
        + children.split_whitespace().map(private_bytes).sum::<f64>()
}

/// The most that the process itself has had resident since [`forget_peak`].
pub fn peak_bytes(node: &Node) -> f64 {
    field_bytes(&node.pid().to_string(), "status", "VmHWM:")
}

pub fn forget_peak(node: &Node) {
    fs::write(format!("/proc/{}/clear_refs", node.pid()), "5").expect("resetting the peak");
}

fn field_bytes(pid: &str, file: &str, name: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let kib = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kib.unwrap_or(0.0) * 1024.0
}

fn set_of(cores: &[usize]) -> CpuSet {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    set
}
