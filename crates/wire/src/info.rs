//! The facts that Sentinels and tools take from a server's `INFO`.

use crate::quorum::MemberInfo;
use crate::{Address, Host, Lineage, Offset, ReplId, RunId, Version, info_fields};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Info {
    pub run_id: Option<RunId>,
    pub uptime_ms: u64,
    pub loading: bool,
    pub has_keys: bool,
    pub has_aof: bool,
    /// How long writes have been waiting for the disk. Only Regent with AOF on reports it.
    pub write_stall_ms: Option<u64>,
    pub history: Option<RunId>,
    /// The history that the server left when it was promoted, and its last offset there.
    pub previous_history: Option<(RunId, u64)>,
    pub offset: u64,
    /// `None` on a primary.
    pub upstream: Option<Upstream>,
    /// The address that each announces, and the offset that it has acknowledged.
    pub replicas: Vec<(Address, u64)>,
    /// Its own `FAILOVER` is under way, and until that ends it refuses `SLAVEOF`.
    pub is_failing_over: bool,
    /// The rest is reported only by Regent. This primary knows that it restarted without its data.
    pub is_stale: bool,
    /// This replica will not copy that history, which may lack its data.
    pub doubted_history: Option<RunId>,
    /// How long ago this replica last heard from its primary's stream. Only one that would keep its
    /// data from a stale primary says.
    pub guarded_silence_ms: Option<u64>,
    /// Which writes it holds. Release 0.1 does not say.
    pub lineage: Option<Lineage>,
    /// This replica has failed to apply a write.
    pub has_drifted: bool,
    /// The Sentinels whose hellos it has seen lately, each with its name for the group.
    pub watchers: Vec<(RunId, String)>,
    pub quorum: Option<MemberInfo>,
    /// It would not feed a replica that logs in as it does itself.
    pub refuses_own_login: bool,
}

/// A replica's account of its primary.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Upstream {
    pub address: Address,
    pub link: UpstreamLink,
    pub priority: u64,
    pub announced: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UpstreamLink {
    Up,
    Down {
        for_ms: u64,
    },
    /// No sync has finished since the server started or stopped being a primary.
    NeverUp,
}

pub const DEFAULT_PRIORITY: u64 = 100;

impl Info {
    /// `None` unless the text states a role, and for a replica whom it follows.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Self::read(info_fields(&String::from_utf8_lossy(text)))
    }

    /// The same, from each name with its value.
    pub fn read<'a>(fields: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let mut draft = Draft::default();
        let quorum = MemberInfo::read(fields.inspect(|(name, value)| draft.read(name, value)));
        Some(Self { quorum, ..draft.finish()? })
    }

    /// Its part in a group with `durability quorum`, once it has joined one.
    pub fn membership(&self) -> Option<&MemberInfo> {
        self.quorum.as_ref().filter(|member| member.group.is_some())
    }

    /// It has `durability quorum` and no group yet, so as a primary it serves nobody.
    pub fn is_unjoined(&self) -> bool {
        self.quorum.as_ref().is_some_and(|member| member.group.is_none())
    }

    pub fn is_primary(&self) -> bool {
        self.upstream.is_none()
    }

    /// Every history that its data is known to have come through.
    pub fn histories(&self) -> impl Iterator<Item = RunId> {
        let previous = self.previous_history.as_ref().map(|(id, _)| id);
        let ancestors = self.lineage.iter().flat_map(Lineage::histories);
        let ancestors = ancestors.filter_map(|id| RunId::parse(id.to_string().as_bytes()));
        self.history.iter().chain(previous).cloned().chain(ancestors)
    }

    /// Whether it is known to have all the writes of the other server, and more.
    pub fn has_more_than(&self, other: &Self) -> bool {
        match (&self.lineage, &other.lineage) {
            (Some(own), Some(other)) => own.extends(other),
            _ => self.history == other.history && self.offset > other.offset,
        }
    }

    /// The same, beside what a peer says that it started from.
    pub fn has_more_than_version(&self, (history, offset): &(RunId, u64)) -> bool {
        let Some(lineage) = &self.lineage else {
            return self.history.as_ref() == Some(history) && self.offset > *offset;
        };
        ReplId::parse(history.as_str().as_bytes()).is_some_and(|history| {
            lineage.extends(&Lineage::of(Version { history, offset: Offset(*offset) }))
        })
    }

    /// Whether it has keys from files that did not say where they came from, such as a peer's AOF.
    pub fn has_unplaced_keys(&self) -> bool {
        let is_placed = self.lineage.as_ref().is_some_and(Lineage::is_placed);
        self.has_keys && self.offset <= 1 && !is_placed
    }

    pub fn is_linked(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.link == UpstreamLink::Up)
    }
}

/// The servers that have lately asked this one for its stream in vain.
pub fn turned_away(text: &str) -> impl Iterator<Item = Address> {
    let lines = info_fields(text).filter(|(name, _)| is_numbered(name, "turned_away"));
    lines.filter_map(|(_, value)| listed_replica(value)).map(|(address, _)| address)
}

/// The fields that only make sense together, while they are being collected.
#[derive(Default)]
struct Draft {
    info: Info,
    is_primary: Option<bool>,
    host: Option<Host>,
    port: Option<u16>,
    link_is_up: bool,
    link_down_s: Option<u64>,
    priority: Option<u64>,
    hidden: bool,
    replica_offset: Option<u64>,
    second_history: Option<RunId>,
    second_offset: Option<u64>,
}

impl Draft {
    fn read(&mut self, name: &str, value: &str) {
        let number = || value.parse::<u64>().ok();
        let id = || RunId::parse(value.as_bytes());
        match name {
            "run_id" => self.info.run_id = id(),
            "uptime_in_seconds" => self.info.uptime_ms = number().unwrap_or(0).saturating_mul(1000),
            "loading" => self.info.loading = value == "1",
            "aof_enabled" => self.info.has_aof = value == "1",
            "aof_write_stall_ms" => self.info.write_stall_ms = number(),
            "role" if value == "master" => self.is_primary = Some(true),
            "role" if value == "slave" => self.is_primary = Some(false),
            "master_host" => self.host = Host::parse(value.as_bytes()),
            "master_port" => self.port = value.parse().ok(),
            "master_link_status" => self.link_is_up = value == "up",
            "master_link_down_since_seconds" => self.link_down_s = number(),
            "slave_priority" => self.priority = number(),
            "replica_announced" => self.hidden = value == "0",
            "slave_repl_offset" => self.replica_offset = number(),
            "master_repl_offset" => self.info.offset = number().unwrap_or(0),
            "master_replid" => self.info.history = id(),
            "master_replid2" => self.second_history = id(),
            "second_repl_offset" => self.second_offset = number(),
            "master_failover_state" => self.info.is_failing_over = value != "no-failover",
            "repl_data_stale" => self.info.is_stale = value == "1",
            "repl_doubted_replid" | "repl_refused_replid" => self.info.doubted_history = id(),
            "repl_guard_last_io_seconds_ago" => {
                self.info.guarded_silence_ms = number().map(|seconds| seconds.saturating_mul(1000))
            }
            "repl_lineage" => self.info.lineage = Lineage::parse(value),
            "repl_refuses_own_login" => self.info.refuses_own_login = value == "1",
            "repl_unapplied_write" => self.info.has_drifted = true,
            _ if is_numbered(name, "watcher") => self.info.watchers.extend(watcher(value)),
            _ if is_numbered(name, "slave") || is_numbered(name, "turned_away") => {
                self.info.replicas.extend(listed_replica(value))
            }
            _ if is_numbered(name, "db") => self.info.has_keys |= !value.starts_with("keys=0,"),
            _ => {}
        }
    }

    fn finish(self) -> Option<Info> {
        let mut info = self.info;
        info.write_stall_ms = info.write_stall_ms.filter(|_| info.has_aof);
        // The field names the first offset of the new history.
        let last_shared_offset = self.second_offset.map(|offset| offset.saturating_sub(1));
        info.previous_history = self.second_history.zip(last_shared_offset);
        if self.is_primary? {
            return Some(info);
        }
        let link = match self.link_down_s {
            _ if self.link_is_up => UpstreamLink::Up,
            Some(seconds) => UpstreamLink::Down { for_ms: seconds.saturating_mul(1000) },
            None => UpstreamLink::NeverUp,
        };
        info.offset = self.replica_offset.unwrap_or(0);
        info.upstream = Some(Upstream {
            address: Address { host: self.host?, port: self.port? },
            link,
            priority: self.priority.unwrap_or(DEFAULT_PRIORITY),
            announced: !self.hidden,
        });
        Some(info)
    }
}

fn watcher(value: &str) -> Option<(RunId, String)> {
    let (id, group) = value.strip_prefix("id=")?.split_once(",group=")?;
    Some((RunId::parse(id.as_bytes())?, group.into()))
}

fn is_numbered(name: &str, prefix: &str) -> bool {
    name.strip_prefix(prefix).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}

/// Reads `ip=…,port=…,…`, or the positional form of Redis 2.6. Port 0 marks a tool that takes the
/// stream without being a server.
fn listed_replica(value: &str) -> Option<(Address, u64)> {
    let mut parts = value.split(',');
    let host = parts.next()?;
    let port = parts.next()?;
    let host = host.strip_prefix("ip=").unwrap_or(host);
    let port = port.strip_prefix("port=").unwrap_or(port);
    let address = Address::parse(host.as_bytes(), port.as_bytes()).filter(|it| it.port != 0)?;
    let offset = parts.find_map(|part| part.strip_prefix("offset=")?.parse().ok());
    Some((address, offset.unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(lines: &str) -> Option<Info> {
        Info::parse(lines.replace(' ', "\r\n").as_bytes())
    }

    #[test]
    fn a_primary_lists_its_replicas_in_either_form() {
        let info = parse(
            "role:master slave0:ip=10.0.0.2,port=7,state=online slave1:db2,8,online \
             slave2:ip=10.0.0.3,port=0,state=online slave_read_only:1 db3:keys=2,expires=0",
        )
        .unwrap();
        let replicas: Vec<_> =
            info.replicas.iter().map(|(address, _)| address.to_string()).collect();
        assert_eq!(replicas, ["10.0.0.2:7", "db2:8"]);
        assert!(info.is_primary() && info.has_keys);
    }

    #[test]
    fn a_link_that_was_never_up_differs_from_one_that_was_lost() {
        let link = |seconds| {
            let text = "role:slave master_host:a master_port:1 master_link_status:down";
            let info = parse(&format!("{text} master_link_down_since_seconds:{seconds}"));
            info.unwrap().upstream.unwrap().link
        };
        assert_eq!(link("-1"), UpstreamLink::NeverUp);
        assert_eq!(link("3"), UpstreamLink::Down { for_ms: 3000 });
    }

    #[test]
    fn text_without_a_usable_role_is_refused() {
        assert_eq!(parse("run_id:abc"), None);
        assert_eq!(parse("role:slave master_port:1"), None);
    }
}
