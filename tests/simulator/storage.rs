//! A server's files, and the writes that are on their way to them.

use replication::{Address, Mark, Memory, Position, Provenance, Replication};

use crate::network::Network;
use crate::server::Data;

#[derive(Clone, Default)]
pub struct Disk {
    pub primary: Option<Address>,
    pub priority: u32,
    pub has_quorum: bool,
    pub syncs_every_write: bool,
    pub snapshot: Option<(Data, Option<Position>)>,
    pub provenance: Option<Provenance>,
    pub mark: Option<Mark>,
    pub memory: Option<Memory>,
}

/// Each write has the time at which it is done. A crash loses them.
#[derive(Default)]
pub struct Writes {
    memory: Option<(u64, Memory)>,
    log: Option<(u64, Batch)>,
}

struct Batch {
    data: Data,
    position: Option<Position>,
    provenance: Provenance,
    mark: Option<Mark>,
    progress: u64,
}

impl Writes {
    pub fn save(&mut self, memory: Memory, net: &mut Network) {
        self.memory = Some((done_at_ms(net), memory));
    }

    /// Returns whether the memory has just been saved.
    pub fn advance(
        &mut self,
        machine: &mut Replication,
        (data, changes): (Data, u64),
        disk: &mut Disk,
        net: &mut Network,
    ) -> bool {
        if let Some((_, batch)) = self.log.take_if(|(at_ms, _)| *at_ms <= net.now_ms) {
            disk.snapshot = Some((batch.data, batch.position));
            disk.provenance = Some(batch.provenance);
            disk.mark = batch.mark.or(disk.mark.take());
            machine.handle_fsynced(Some(batch.progress));
        }
        if disk.syncs_every_write
            && self.log.is_none()
            && machine.fsynced_offset() != Some(machine.offset())
        {
            let mark = machine.noted_progress().and(machine.mark_to_note());
            let batch = Batch {
                data,
                position: machine.position(),
                provenance: machine.provenance(changes),
                mark,
                progress: machine.progress(),
            };
            self.log = Some((done_at_ms(net), batch));
        }
        let saved = self.memory.take_if(|(at_ms, _)| *at_ms <= net.now_ms);
        saved.map(|(_, memory)| disk.memory = Some(memory)).is_some()
    }

    pub fn next_ms(&self) -> Option<u64> {
        self.memory
            .iter()
            .map(|(at_ms, _)| *at_ms)
            .chain(self.log.iter().map(|(at_ms, _)| *at_ms))
            .min()
    }
}

fn done_at_ms(net: &mut Network) -> u64 {
    let longest_ms = if net.rng.u8(..50) == 0 { 200 } else { 10 };
    net.now_ms + net.rng.u64(1..longest_ms)
}
