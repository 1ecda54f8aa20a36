//! What the servers say of their disks.

use super::survey::Group;

/// A field of `INFO`, its value when something is wrong, and what to tell the operator. Worst first.
const TROUBLES: [(&str, &str, &str); 4] = [
    ("aof_last_write_status", "err", "can't write its AOF, so it refuses writes"),
    ("rdb_last_bgsave_status", "err", "could not save its last snapshot"),
    ("aof_last_bgrewrite_status", "err", "could not finish its last rewrite of the AOF"),
    ("disk_is_short", "1", "may lack the room for its next snapshot or rewrite"),
];

/// At most one for each server.
pub fn warnings(group: &Group) -> Vec<String> {
    let mut warnings = Vec::new();
    for server in group.servers() {
        let Ok(info) = &server.info else { continue };
        let trouble = TROUBLES.iter().find(|(field, value, _)| info.text(field) == *value);
        if let Some((_, _, text)) = trouble {
            warnings.push(format!("{} {text}. Check its disk, and its log.", server.address));
        }
    }
    warnings
}
