//! Changes to the file system under a running server.

use std::time::Duration;

use fastrand::Rng;

use super::restarts::claim;
use super::{any_server, hamper, linger, record, span};
use crate::checks::Breach;
use crate::client::strings;
use crate::kernel::{clock, sleep, world};
use crate::report::{self, note};
use crate::site::DATA;

/// Less than a server keeps in reserve, and more than its AOF and its snapshots come to need.
const SHORT_BYTES: u64 = 80 << 20;
const RENAMED: &str = "/renamed";

/// Other programs take most of a disk. Only what is optional may suffer from that.
pub fn shorten_disk(rng: &mut Rng) {
    let node = any_server(rng);
    note(format!("the disk of {} is short", node.name()));
    record(|storm| _ = storm.lacks_room.insert(node));
    let taken_bytes = node.disk(|disk| {
        let taken_bytes = disk.free_bytes().saturating_sub(SHORT_BYTES);
        disk.filler_bytes += taken_bytes;
        taken_bytes
    });
    sleep(Duration::from_secs(2));
    linger(rng);
    node.disk(|disk| disk.filler_bytes = disk.filler_bytes.saturating_sub(taken_bytes));
    note(format!("the disk of {} has room again", node.name()));
}

/// As Linux does after an error. Meanwhile no `CONFIG SET` may promise an AOF.
pub fn remount_read_only(rng: &mut Rng) {
    let node = any_server(rng);
    if node.disk(|disk| std::mem::replace(&mut disk.is_read_only, true)) {
        return;
    }
    note(format!("the disk of {} is read-only", node.name()));
    hamper(node);
    record(|storm| storm.spoil_disk(node));
    let end = clock::now() + span(rng, 6);
    let mut process_without_aof = None;
    while clock::now() < end {
        let process = node.process();
        let setting = node.ask("CONFIG GET appendonly").and_then(|reply| strings(&reply).pop());
        match setting.as_deref().filter(|_| node.process() == process) {
            Some("no") => process_without_aof = Some(process),
            Some("yes") if process_without_aof == Some(process) => report::fail(
                Breach::Conduct,
                format_args!("{} turned its AOF on, on a read-only disk", node.name()),
            ),
            _ => {}
        }
        sleep(Duration::from_millis(100));
    }
    node.disk(|disk| disk.is_read_only = false);
    note(format!("the disk of {} is writable again", node.name()));
}

/// The data folder has another name for a while. That must disturb nothing.
pub fn rename_folder(rng: &mut Rng) {
    let node = any_server(rng);
    if !claim(node) {
        return;
    }
    note(format!("the folder of {} is renamed", node.name()));
    world(|world| world.rename_folder(node.0, DATA.as_ref(), RENAMED.as_ref()));
    linger(rng);
    world(|world| world.rename_folder(node.0, RENAMED.as_ref(), DATA.as_ref()));
    // A `CONFIG REWRITE` may have saved the other name.
    let config = node.read_config();
    if config.contains(RENAMED) {
        node.write_config(&config.replace(RENAMED, DATA));
    }
    node.record(|record| record.is_claimed = false);
    note(format!("the folder of {} has its name again", node.name()));
}
