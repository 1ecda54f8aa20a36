//! Whether a server has the writes that the target had at some point of a restore.

use wire::{Lineage, Offset, ReplId, Version};

use crate::dial::Fields;

/// All that a server's data is known to have come through.
pub struct Heritage {
    lineage: Lineage,
    /// It has no keys, and is not known ever to have had any.
    is_blank: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Held,
    Lost,
    /// It is another server, or a restart has made it forget where its data came from.
    Unknown,
}

impl Heritage {
    /// `info` is a whole `INFO`.
    pub fn of(info: &Fields) -> Self {
        let has_keys = info.facts().is_some_and(|facts| facts.has_keys);
        if let Some(lineage) = stated_lineage(info) {
            return Self { is_blank: !has_keys && lineage.latest().is_none(), lineage };
        }
        let mut lineage = position_of(info, info.text("run_id"));
        record(&mut lineage, info.text("run_id"), Some(0));
        Self { lineage, is_blank: !has_keys }
    }

    pub fn fate_of(&self, position: &Lineage) -> Fate {
        let is_related = position.histories().any(|it| self.lineage.has_history(it));
        if self.lineage.includes(position) {
            Fate::Held
        } else if is_related || self.is_blank {
            Fate::Lost
        } else {
            Fate::Unknown
        }
    }
}

/// Reads `INFO replication`. A peer states no lineage, so its offsets stand in for one. Without a
/// backlog it has no offsets either, and only the same process is sure to have its writes.
pub fn position_of(info: &Fields, run_id: &str) -> Lineage {
    if let Some(lineage) = stated_lineage(info) {
        return lineage;
    }
    let mut lineage = Lineage::default();
    if info.number("repl_backlog_active") != Some(1) {
        record(&mut lineage, run_id, Some(0));
        return lineage;
    }
    let last_shared = info.number("second_repl_offset").and_then(|first| first.checked_sub(1));
    record(&mut lineage, info.text("master_replid2"), last_shared);
    record(&mut lineage, info.text("master_replid"), info.number("master_repl_offset"));
    lineage
}

fn stated_lineage(info: &Fields) -> Option<Lineage> {
    Lineage::parse(info.0.get("repl_lineage")?)
}

fn record(lineage: &mut Lineage, id: &str, offset: Option<u64>) {
    if let Some((history, offset)) = ReplId::parse(id.as_bytes()).zip(offset) {
        lineage.record(Version { history, offset: Offset(offset) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A capital stands for an ID.
    fn peer(fields: &str) -> Fields {
        let spell = |letter: char| match letter.is_ascii_uppercase() {
            true => letter.to_ascii_lowercase().to_string().repeat(ReplId::LEN),
            false => letter.to_string(),
        };
        let text: String = fields.chars().map(spell).collect();
        Fields::parse(&format!("role:master {text} ").replace(' ', "\r\n"))
    }

    #[test]
    fn a_peer_is_judged_by_its_offsets_or_else_by_its_process() {
        let shared = "run_id:A repl_backlog_active:1 master_replid:B master_repl_offset:50";
        let promoted = "run_id:C repl_backlog_active:1 master_replid:D master_repl_offset:90 \
                        master_replid2:B second_repl_offset";
        for (then, now, fate) in [
            (shared, shared, Fate::Held),
            (shared, &format!("{promoted}:51"), Fate::Held),
            (shared, &format!("{promoted}:50"), Fate::Lost),
            ("run_id:A", shared, Fate::Held),
            ("run_id:A", "run_id:C", Fate::Lost),
            ("run_id:A", "run_id:C db0:keys=1,expires=0", Fate::Unknown),
        ] {
            let then = peer(then);
            let position = position_of(&then, then.text("run_id"));
            assert_eq!(Heritage::of(&peer(now)).fate_of(&position), fate, "{now}");
        }
    }
}
