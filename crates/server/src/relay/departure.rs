//! A primary that hands over passes its clients of `primary-port` on.
//!
//! 1. Once the successor has every write, the sessions stop, and copies go ahead of the order to take over.
//! 2. If the handover is called off, they go on here, and their copies never run.
//! 3. If not, each connection gets its last replies and its ticket, and leaves.

use std::collections::BTreeMap;
use std::mem;
use std::rc::Rc;
use std::time::Instant;

use config::{Config, HostPort};
use log::{debug, info};
use resp_codec::encode_request;
use session::{ClientId, ExportError};
use wire::relay::Ticket;

use super::farewell::Remains;
use super::reception::{SCRIPTS, SESSION};
use super::{Ctx, MOVE_PATIENCE};

#[derive(Default)]
pub(super) struct Departure {
    /// The handover whose outcome is not known yet, with its clients.
    undecided: Option<(Rc<Handover>, Vec<ClientId>)>,
    /// These wait for their replies to be safe or for their connections, until then.
    leavers: BTreeMap<ClientId, (Rc<Handover>, Instant)>,
}

struct Handover {
    id: u64,
    successor: HostPort,
}

/// The request that goes ahead. The successor has the same limits on a request as this server.
struct Luggage {
    words: Vec<Vec<u8>>,
    room_bytes: usize,
    max_item_bytes: usize,
}

/// Sending this much lengthens the pause by about a second.
const MAX_LUGGAGE_BYTES: usize = 128 << 20;
/// More than an item's kind and the framing of both take.
const ITEM_OVERHEAD_BYTES: usize = 48;

impl Departure {
    pub fn is_undecided(&self) -> bool {
        self.undecided.is_some()
    }

    pub fn is_empty(&self) -> bool {
        !self.is_undecided() && self.leavers.is_empty()
    }

    pub fn includes(&self, id: ClientId) -> bool {
        let is_undecided = |(_, ids): &(_, Vec<_>)| ids.binary_search(&id).is_ok();
        self.leavers.contains_key(&id) || self.undecided.as_ref().is_some_and(is_undecided)
    }
}

/// This server has just stopped being the primary. Returns the clients that cannot go on.
pub(super) fn begin(ctx: &mut Ctx<'_>) -> Vec<ClientId> {
    let portable = ctx.sessions.clients.iter().filter(|client| client.is_portable);
    let mut ids: Vec<_> = portable.map(|client| client.id).collect();
    ids.retain(|&id| !ctx.relay.departure.includes(id));
    ids.sort_unstable();
    let is_wanted = !ids.is_empty() || ctx.process.config.primary_port != 0;
    let Some(successor) = ctx.replication.successor().filter(|_| is_wanted).cloned() else {
        return ids;
    };
    let handover = Handover { id: platform::random_u64(), successor };
    let mut luggage = Luggage::new(handover.id, &ctx.process.config);
    for (source, retention) in ctx.scripts.cached_sources() {
        let kind = SCRIPTS.iter().find(|(_, known)| *known == retention);
        luggage.add(kind.expect("each has a word").0, source.to_vec());
    }
    let (leaving, stranded): (Vec<_>, Vec<_>) = ids.into_iter().partition(|&id| {
        let packed =
            pack(ctx, id).inspect_err(|cause| debug!("Client {id} can't be passed on: {cause}"));
        packed.is_ok_and(|session| luggage.add(SESSION, session))
    });
    if !leaving.is_empty() || !stranded.is_empty() {
        let all = leaving.len() + stranded.len();
        info!(
            "Passing {} of {all} clients of primary-port on to {}",
            leaving.len(),
            handover.successor
        );
    }
    ctx.replication.send_ahead(luggage.into_request());
    ctx.relay.departure.undecided = Some((Rc::new(handover), leaving));
    stranded
}

/// This server has taken its role back.
pub(super) fn call_off(ctx: &mut Ctx<'_>) {
    let clients = &mut ctx.sessions.clients;
    for id in ctx.relay.departure.undecided.take().into_iter().flat_map(|(_, ids)| ids) {
        if clients.get(id).is_some_and(|client| client.socket.is_some()) {
            clients.resume(id, ctx.process.clock.now());
        }
    }
}

/// The successor has taken over. What is published from now on reaches the sessions there.
pub(super) fn confirm(ctx: &mut Ctx<'_>) {
    let Some((handover, ids)) = ctx.relay.departure.undecided.take() else { return };
    let deadline = ctx.process.clock.now() + MOVE_PATIENCE;
    for id in ids {
        if ctx.sessions.clients.get(id).is_some() {
            ctx.sessions.forget(id);
            ctx.relay.departure.leavers.insert(id, (handover.clone(), deadline));
        }
    }
}

/// Lets go of the connections that are owed nothing more.
pub(super) fn poll(ctx: &mut Ctx<'_>) {
    for (id, (handover, deadline)) in mem::take(&mut ctx.relay.departure.leavers) {
        let Some(client) = ctx.sessions.clients.get(id) else { continue };
        if client.socket.is_some() && !client.output.is_held() && !client.output.has_gaps() {
            see_off(ctx, id, &handover);
        } else if ctx.process.clock.now() >= deadline {
            ctx.sessions.clients.close(id);
        } else {
            ctx.relay.departure.leavers.insert(id, (handover, deadline));
        }
    }
}

fn pack(ctx: &mut Ctx<'_>, id: ClientId) -> Result<Vec<u8>, ExportError> {
    let now = ctx.process.clock.now();
    if let Some((request, timeout_arg)) = ctx.replication.withdraw_wait(id) {
        ctx.sessions.retract(id, request, Some(timeout_arg), now);
    }
    ctx.sessions.suspend(id, now)?;
    Ok(ctx.sessions.export(id, &ctx.access.users)?.encode())
}

fn see_off(ctx: &mut Ctx<'_>, id: ClientId, handover: &Handover) {
    let clients = &mut ctx.sessions.clients;
    // One that is closing has had some of its input thrown away, and one that has overflowed some replies.
    if clients[id].closing != session::Closing::No || clients[id].reply().has_overflowed() {
        return clients.close_after_reply(id);
    }
    let socket = clients.detach(id).expect("it has a connection");
    let remains = Remains {
        replies: clients[id].output.unsent(),
        requests: clients[id].input.pending(),
        successor: handover.successor.clone(),
        ticket: Ticket { handover: handover.id, client: id.number() },
    };
    ctx.relay.pipes.add_leaver(socket, remains, ctx.process);
}

impl Luggage {
    fn new(handover: u64, config: &Config) -> Self {
        Self {
            words: vec![b"GROUP".into(), b"SESSIONS".into(), handover.to_string().into()],
            room_bytes: MAX_LUGGAGE_BYTES.min(config.client_query_buffer_limit / 2),
            max_item_bytes: config.proto_max_bulk_len,
        }
    }

    /// Returns whether it fits.
    fn add(&mut self, kind: &[u8], item: Vec<u8>) -> bool {
        let left = self.room_bytes.checked_sub(item.len() + ITEM_OVERHEAD_BYTES);
        let Some(left) = left.filter(|_| item.len() <= self.max_item_bytes) else { return false };
        self.room_bytes = left;
        self.words.extend([kind.to_vec(), item]);
        true
    }

    fn into_request(self) -> Vec<u8> {
        let mut request = Vec::new();
        encode_request(&mut request, &self.words);
        request
    }
}
