//! Sending each replica only what it understands.
//!
//! All replicas share one stream. A peer passes over a command that it does not know, so a feature is
//! withheld from clients while a replica that lacks it is attached, and such a replica is turned away
//! while the data has the feature.

use commands::{Error, Result};
use log::warn;
use persistence::dialect::{Dialect, Features, Peer, Use};
use persistence::rdb::Version;
use replication::{ConnectionId, Offset, Replica, Software};
use session::{ClientId, Clients};

use super::{Ctx, ReplicationDriver, connection_of, replicas};

#[derive(Default)]
pub(super) struct Usage {
    dialect: Dialect,
    /// Each feature that the stream has held, with where the stream stood at its last use.
    last_uses: Vec<(Features, Offset)>,
    has_warned: bool,
    last_refusal: Option<String>,
}

impl ReplicationDriver {
    /// What clients may not use now, under this dialect and with these replicas.
    pub fn withheld(&mut self, dialect: Dialect) -> Features {
        self.usage.dialect = dialect;
        let software = self.machine.replicas().iter().filter_map(Replica::software);
        let old_voter = self.machine.may_have_old_voters().then_some(Software::FirstRegent);
        let lacking = software.chain(old_voter).map(|it| !features_of(it, dialect));
        lacking.fold(dialect.withheld(), Features::union)
    }

    pub fn has_used(&self, feature: Features) -> bool {
        self.usage.last_uses.iter().any(|&(used, _)| used == feature)
    }

    /// The release of Valkey that a replica runs, if any does.
    pub fn valkey_replica(&self) -> Option<Peer> {
        self.machine.replicas().iter().filter_map(Replica::software).find_map(as_valkey)
    }

    /// The stream is about to hold a feature. A replica that lacks it can be attached only if the
    /// write comes from this server's own primary.
    pub fn handle_feature_used(&mut self, clients: &mut Clients, feature: Features) {
        let usage = &mut self.usage;
        usage.last_uses.retain(|&(earlier, _)| earlier != feature);
        usage.last_uses.push((feature, self.machine.offset()));
        let dialect = usage.dialect;
        let mut unfit = Vec::new();
        for replica in self.machine.replicas() {
            let Some(software) = replica.software() else { continue };
            let address = replica.address();
            let name = feature.describe();
            if !features_of(software, dialect).contains(feature) {
                warn!("Disconnecting replica {address}, which is too old for {name}");
                unfit.push(replica.connection());
            } else if software == Software::Unknown
                && dialect == Dialect::default()
                && feature == Features::FIELD_EXPIRY
                && !std::mem::replace(&mut usage.has_warned, true)
            {
                warn!(
                    "Replica {address} does not say what it runs, and is sent {name}. If it is \
                     Redict, or Redis before 7.4, it drops the expiries: set rdb-version to what it reads"
                );
            }
        }
        self.disconnect(clients, unfit);
    }

    pub fn has_queued_replicas(&self) -> bool {
        self.machine.replicas().iter().any(Replica::is_queued)
    }

    /// The machine hears of it at once, so that it sends them nothing more.
    fn disconnect(&mut self, clients: &mut Clients, connections: Vec<ConnectionId>) {
        for connection in connections {
            replicas::close(self, clients, connection);
            self.machine.handle_connection_closed(connection);
        }
    }
}

/// Refuses a `PSYNC` from a replica that could not read the data, before it has thrown its own away.
pub(super) fn check_replica(ctx: &mut Ctx<'_>, id: ClientId, next_byte: &[u8]) -> Result {
    let connection = connection_of(id);
    let software = ctx.replication.machine.software_of(connection);
    let dialect = match ctx.replication.usage.dialect {
        Dialect::Following(None) => Dialect::Following(as_valkey(software)),
        dialect => dialect,
    };
    let uses = Use::find_all(ctx.keyspace, ctx.has_functions, ctx.process.clock.unix_ms());
    if let Some(reason) = find_objection(software, dialect, &uses) {
        // It asks again every second.
        if ctx.replication.usage.last_refusal.replace(reason.clone()).as_ref() != Some(&reason) {
            warn!("Refusing to sync {}: {reason}", ctx.sessions.clients[id].describe());
        }
        // After any other error, a peer asks again with `SYNC`.
        return Err(Error::from(format!("NOMASTERLINK {reason}")));
    }
    let known = features_of(software, dialect);
    let held = resp_codec::parse_u64(next_byte).map(|next| Offset(next.saturating_sub(1)));
    let mut last_uses = ctx.replication.usage.last_uses.iter();
    if last_uses.any(|&(feature, at)| !known.contains(feature) && held <= Some(at)) {
        ctx.replication.machine.forbid_resuming(connection);
    }
    Ok(())
}

/// The data and the dialect may have changed since the replicas that wait for a snapshot were checked.
pub(crate) fn check_queued(ctx: &mut Ctx<'_>) {
    let replicas = ctx.replication.machine.replicas();
    let uses = Use::find_all(ctx.keyspace, ctx.has_functions, ctx.process.clock.unix_ms());
    let mut unfit = Vec::new();
    for replica in replicas.iter().filter(|replica| replica.is_queued()) {
        let Some(software) = replica.software() else { continue };
        if let Some(reason) = find_objection(software, ctx.replication.usage.dialect, &uses) {
            warn!("Disconnecting replica {}: {reason}", replica.address());
            unfit.push(replica.connection());
        }
    }
    ctx.replication.disconnect(&mut ctx.sessions.clients, unfit);
}

fn find_objection(software: Software, dialect: Dialect, uses: &[Use]) -> Option<String> {
    let version = dialect.version_holding(Use::features(uses));
    let number = version as u16;
    let lacked_by = |features: Features| uses.iter().find(|it| !features.contains(it.feature));
    if let Some(found) = lacked_by(features_of(software, dialect)) {
        return Some(format!(
            "The replica is too old for {found}. Upgrade it, remove that from the data, or set \
             rdb-version to what it reads"
        ));
    }
    let peer = peer_of(software, dialect).filter(|peer| !peer.reads(version))?;
    let cause = lacked_by(Version::V11.features()).map(|found| format!(", which {found} needs"));
    Some(format!(
        "The replica cannot read RDB version {number}{}. Set rdb-version to {}",
        cause.unwrap_or_default(),
        peer.newest() as u16
    ))
}

fn features_of(software: Software, dialect: Dialect) -> Features {
    peer_of(software, dialect).map_or(Features::all(), |peer| peer.newest().features())
}

/// The peer that a replica reads like, or `None` if it reads all. One that does not say is taken for
/// what the setting or the data's origin points to.
fn peer_of(software: Software, dialect: Dialect) -> Option<Peer> {
    Some(match (software, dialect) {
        (Software::Regent, _) => return None,
        (Software::FirstRegent, _) => Peer::Redis72,
        (Software::Valkey { .. }, _) => as_valkey(software)?,
        (Software::Redis8, _) => Peer::Redis88,
        (Software::Unknown, Dialect::Exactly(_)) => dialect.peer().unwrap_or(Peer::Redis72),
        (Software::Unknown, Dialect::Following(None | Some(Peer::Valkey9))) => Peer::Redis74,
        (Software::Unknown, Dialect::Following(Some(peer))) => peer,
    })
}

fn as_valkey(software: Software) -> Option<Peer> {
    let Software::Valkey { major } = software else { return None };
    Some(if major >= 9 { Peer::Valkey9 } else { Peer::Valkey8 })
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALKEY_9: Software = Software::Valkey { major: 9 };

    fn objection(software: Software, dialect: Dialect) -> String {
        let uses = [Use { feature: Features::FIELD_EXPIRY, key: Some(b"h".to_vec()) }];
        assert_eq!(find_objection(software, Dialect::Following(dialect.peer()), &[]), None);
        find_objection(software, dialect, &uses).unwrap_or_default()
    }

    #[test]
    fn a_replica_is_refused_only_what_it_cannot_read_and_is_told_the_key() {
        let from = |peer| Dialect::Following(Some(peer));
        for (software, dialect, expected) in [
            (Software::Regent, from(Peer::Redis62), ""),
            (Software::Unknown, Dialect::default(), ""),
            (Software::Unknown, from(Peer::Redis74), ""),
            (Software::Redis8, from(Peer::Redis72), ""),
            (VALKEY_9, from(Peer::Valkey8), ""),
            (VALKEY_9, Dialect::Exactly(Version::V80), ""),
            (
                Software::FirstRegent,
                Dialect::default(),
                "The replica is too old for field expiry (key \"h\")",
            ),
            (Software::Unknown, from(Peer::Redis72), "The replica is too old for"),
            (Software::Valkey { major: 8 }, from(Peer::Valkey9), "The replica is too old for"),
            (
                VALKEY_9,
                from(Peer::Redis88),
                "The replica cannot read RDB version 12, which field expiry (key",
            ),
            (Software::Redis8, from(Peer::Valkey9), "The replica cannot read RDB version 80"),
            (Software::Regent, Dialect::Exactly(Version::V11), ""),
            (Software::Unknown, Dialect::Exactly(Version::V11), "The replica is too old for"),
        ] {
            let text = objection(software, dialect);
            assert!(text.starts_with(expected) && text.is_empty() == expected.is_empty(), "{text}");
        }
    }
}
