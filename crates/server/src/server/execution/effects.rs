//! Telling everyone who must know what a command did.

use commands::{Audience, Db, Effect, Recorded, View, split_names};
use session::Sessions;

use super::{Destination, Request, expired_keys, release};
use crate::server::Server;

/// Lets the server itself work on a database, with the same rules and effects as a command. Outside
/// a unit, follow it with [`super::finish_own_writes`].
pub(crate) fn with_db<T>(
    server: &mut Server,
    db: usize,
    work: impl FnOnce(&mut Db<'_>, commands::Effects<'_>) -> T,
) -> T {
    find_audience(server);
    // No request names the keys that this changes, and reads of them must wait for the AOF.
    let is_logged = server.sessions.clients.holds.disk_round.is_some();
    server.store.effects.audience.key_changes |= is_logged;
    let view = View { now: server.store.now(), expired_keys: expired_keys(server), touches: true };
    let (mut db, effects) = server.store.db(db, view);
    let result = work(&mut db, effects);
    apply(server, None);
    result
}

/// A key has been removed because it expired.
pub(crate) fn handle_expired(server: &mut Server, db: usize, key: &[u8]) {
    server.metrics.stats.expired_keys += 1;
    server.sessions.handle_expired(db, key);
    if has_stream(server) {
        let command: &[u8] =
            if server.process.config.lazyfree_lazy_expire { b"UNLINK" } else { b"DEL" };
        server.outbox.add_expiry(db, &Request::new(&[command, key]));
    }
}

/// Tells the log of effects what is worth recording.
#[inline]
pub(super) fn find_audience(server: &mut Server) {
    server.store.effects.audience = Audience {
        key_changes: server.sessions.follows_keys(),
        classes: server.sessions.pubsub.notified_classes(),
        stream: has_stream(server),
    };
}

/// Acts on what has been recorded. `ran` is the request that did it, with its database.
#[inline(always)]
pub(super) fn apply(server: &mut Server, ran: Option<(usize, &Request<'_>)>) {
    let tally = server.store.take_tally();
    if let Some(recorded) = server.store.effects.take_recorded() {
        if ran.is_none() {
            release::note_own_writes(
                &mut server.sessions.clients.holds,
                &mut server.persistence,
                &recorded,
            );
        }
        apply_recorded(server, &recorded);
        server.store.effects.recycle(recorded);
    }
    if let Some((db, request)) = ran
        && tally.replicate_request
        && server.store.effects.audience.stream
    {
        server.outbox.add(Destination::All, db, request);
    }
}

fn apply_recorded(server: &mut Server, recorded: &Recorded) {
    for (effect, db, bytes) in recorded.iter() {
        match effect {
            Effect::Changed => server.sessions.handle_changed(db, bytes),
            Effect::Signalled => server.sessions.blocked.handle_changed(db, bytes),
            Effect::Expired => handle_expired(server, db, bytes),
            Effect::Notify { event } => server.sessions.pubsub.publish_notification(
                &mut server.sessions.clients,
                db,
                bytes,
                event,
            ),
            Effect::NotifyFields { event } => {
                let names: Vec<_> = split_names(bytes).collect();
                let Sessions { pubsub, clients, .. } = &mut server.sessions;
                pubsub.publish_field_notification(clients, db, (names[0], &names[1..]), event);
            }
            Effect::Used(feature) => {
                server.replication.handle_feature_used(&mut server.sessions.clients, feature)
            }
            Effect::Replicate => server.outbox.add_encoded(Destination::All, db, bytes),
            Effect::FlushedAll => server.persistence.handle_flush_all(),
            Effect::Flushed | Effect::Swapped => {
                let database = &server.store.keyspace.databases()[db];
                server.sessions.handle_replaced(db, database, server.store.now());
            }
        }
    }
    if recorded.iter().any(|(effect, ..)| matches!(effect, Effect::Flushed | Effect::Swapped)) {
        server.sessions.invalidate_caches();
    }
}

#[inline]
fn has_stream(server: &Server) -> bool {
    (server.replication.takes_writes() || server.persistence.is_appending())
        && !server.persistence.is_loading()
}
