//! Sentinels that share an ID, as those do that start from copies of one file.

use wire::Hello;

use super::Group;
use crate::context::Context;
use crate::ids::LinkId;
use crate::{Address, RunId, Time};

/// A Sentinel that has said hello under an ID that another one has.
#[derive(Debug)]
pub(super) struct Namesake {
    pub id: RunId,
    pub address: Address,
    heard_at: Time,
}

/// Where a Sentinel was before its last change of address, and when it moved.
pub(super) type Move = (Address, Time);

/// Anyone who may publish can make them up.
const MAX_NAMESAKES: usize = 8;
/// One that has missed this many hellos is forgotten.
const LIFETIME_HELLOS: u64 = 5;

impl Group {
    /// Takes a hello that bears this Sentinel's own ID. `via` is the subscription that it came over.
    pub fn handle_own_hello(&mut self, hello: &Hello<'_>, via: Option<LinkId>, cx: &mut Context) {
        // A replica that lags may still be passing on what an earlier run said, at another address.
        let is_current = via.is_none_or(|link| link == self.servers.primary().hellos);
        if is_current && !cx.own_addresses.contains(&hello.sender) {
            self.note_namesake(hello, cx);
        }
    }

    /// Takes a hello that moves a known Sentinel. One that has really moved is not heard from its
    /// old address again and again, but a hello that was on its way can bring it back there once.
    pub(super) fn note_move(
        &mut self,
        index: usize,
        hello: &Hello<'_>,
        cx: &mut Context,
    ) -> Vec<Move> {
        let sentinel = &mut self.sentinels[index];
        let mut moves = std::mem::take(&mut sentinel.moves);
        moves.retain(|(_, at)| cx.now() < *at + cx.env.timing.hellos_ms(LIFETIME_HELLOS));
        // Each hello comes over every server, so the copies of one count once.
        let is_recent = |(address, at): &Move| {
            *address == sentinel.address && cx.now() < *at + cx.env.timing.publish_ms / 2
        };
        if !moves.iter().any(is_recent) && moves.len() < LIFETIME_HELLOS as usize * MAX_NAMESAKES {
            moves.push((sentinel.address.clone(), cx.now()));
        }
        if moves.iter().filter(|(address, _)| *address == hello.sender).count() > 1 {
            self.note_namesake(hello, cx);
        }
        moves
    }

    pub(super) fn namesakes(&self, cx: &Context) -> impl Iterator<Item = &Namesake> {
        let heard_since = cx.now().minus_ms(cx.env.timing.hellos_ms(LIFETIME_HELLOS));
        self.namesakes.iter().filter(move |namesake| namesake.heard_at >= heard_since)
    }

    fn note_namesake(&mut self, hello: &Hello<'_>, cx: &mut Context) {
        let is_sender = |it: &&mut Namesake| it.id == hello.sender_id && it.address == hello.sender;
        if let Some(known) = self.namesakes.iter_mut().find(is_sender) {
            known.heard_at = cx.now();
            return;
        }
        if self.namesakes.len() == MAX_NAMESAKES {
            self.namesakes.remove(0);
        }
        self.namesakes.push(Namesake {
            id: hello.sender_id.clone(),
            address: hello.sender.clone(),
            heard_at: cx.now(),
        });
    }
}
