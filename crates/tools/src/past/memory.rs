//! Stopping before this host runs out of memory. The kernel might kill the server beside the tool.

use std::fs;
use std::path::Path;

use crate::text::megabytes;

/// Looks at the memory now and then, as input is read.
#[derive(Default)]
pub(super) struct Gauge {
    unchecked_bytes: u64,
}

/// For the tool's buffers, and for what the input grows into between two looks.
const RESERVE_BYTES: u64 = 64 << 20;
/// A look costs about as much as reading a twentieth of this.
const INPUT_BYTES_PER_LOOK: u64 = 1 << 20;

impl Gauge {
    pub fn count_input(&mut self, bytes: usize) -> Result<(), String> {
        self.unchecked_bytes += bytes as u64;
        if self.unchecked_bytes < INPUT_BYTES_PER_LOOK {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        check_room(0)
    }
}

/// Fails unless this process can take so many bytes more.
pub(crate) fn check_room(bytes: u64) -> Result<(), String> {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let status = read("/proc/self/status");
    let limits = read("/proc/self/limits");
    let used = |field| number_after(&status, field).unwrap_or(0) * 1024;
    let under = |limit, field| Some(number_after(&limits, limit)?.saturating_sub(used(field)));
    let bounds = [
        number_after(&read("/proc/meminfo"), "MemAvailable:").map(|kilobytes| kilobytes * 1024),
        room_in_cgroups(&read("/proc/self/cgroup")),
        under("Max address space", "VmSize:"),
        under("Max resident set", "VmRSS:"),
    ];
    match bounds.into_iter().flatten().min() {
        Some(room) if room < bytes + RESERVE_BYTES => Err(format!(
            "there is too little memory here to rebuild the data: {} are taken, and {} are left. \
             Copy the source to a host with as much free as the server uses, and restore from there",
            megabytes(used("VmRSS:")),
            megabytes(room)
        )),
        _ => Ok(()),
    }
}

/// The least that any group above the process leaves, in either version of the interface.
fn room_in_cgroups(memberships: &str) -> Option<u64> {
    let room_in_line = |line: &str| {
        let (controller, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, files) = match controller {
            "" => ("/sys/fs/cgroup", ["memory.max", "memory.current"]),
            "memory" => {
                ("/sys/fs/cgroup/memory", ["memory.limit_in_bytes", "memory.usage_in_bytes"])
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| room_in_cgroup(&Path::new(root).join(group), files)).min()
    };
    memberships.lines().filter_map(room_in_line).min()
}

fn room_in_cgroup(folder: &Path, [limit, usage]: [&str; 2]) -> Option<u64> {
    let read = |name| fs::read_to_string(folder.join(name)).ok();
    let limit = number_after(&read(limit)?, "")?;
    let usage = number_after(&read(usage)?, "")?;
    // The kernel gives up cached files before it kills anything.
    let statistics = read("memory.stat")?;
    let field = |name: &str| {
        number_after(&statistics, &format!("total_{name}")).or(number_after(&statistics, name))
    };
    let cached = field("inactive_file ").unwrap_or(0) + field("active_file ").unwrap_or(0);
    Some(limit.saturating_sub(usage.saturating_sub(cached)))
}

/// `None` also where the line says `max` or `unlimited`.
fn number_after(text: &str, start: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(start))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroup_has_room_for_what_its_cache_takes_and_no_bound_without_a_limit() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text| fs::write(folder.path().join(name), text).unwrap();
        write("usage", "900\n");
        write("memory.stat", "anon 400\ninactive_file 300\nactive_file 200\n");
        for (limit, room) in [("1000\n", Some(600)), ("max\n", None)] {
            write("limit", limit);
            assert_eq!(room_in_cgroup(folder.path(), ["limit", "usage"]), room);
        }
    }
}
