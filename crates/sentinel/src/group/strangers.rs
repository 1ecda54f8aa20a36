//! An address that the group knows may since have gone to another group's server. Such a server is
//! given no orders, and no hellos pass through it, or the two groups' Sentinels would merge.

use wire::Info;

use super::Group;
use super::members::Server;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::LinkId;
use crate::{Level, RunId};

impl Group {
    /// Whether hellos that come over this subscription can be about this group.
    pub fn trusts_channel(&self, link: LinkId, cx: &Context) -> bool {
        self.servers
            .iter()
            .position(|server| server.hellos == link)
            .is_none_or(|index| self.is_vetted(index, cx))
    }

    /// Whether the process that answers now is known not to be a stranger. One that follows an
    /// unknown primary may be, and its Sentinels not have spoken yet.
    pub(super) fn is_vetted(&self, index: usize, cx: &Context) -> bool {
        let server = &self.servers[index];
        let info = server.info_on_connection(cx);
        index == PRIMARY
            || info.is_some_and(|info| {
                !server.is_stranger && (info.is_primary() || self.is_related(server, info, cx))
            })
    }

    pub(super) fn judge_strangeness(&mut self, index: usize, cx: &mut Context) {
        let server = &self.servers[index];
        let own_name = resp_codec::info_word(self.name.as_bytes());
        let Some(info) = server.info() else { return };
        let is_known = |id: &RunId| {
            *id == cx.id || self.sentinels.iter().any(|sentinel| sentinel.run_id == *id)
        };
        // A blank server under the same name may be this group's, with a Sentinel that has lost its state.
        let is_blank = !info.has_keys && info.offset <= 1;
        let rival = info
            .watchers
            .iter()
            .find(|(id, name)| *name != own_name || !(is_known(id) || is_blank));
        let rival = rival.filter(|_| index != PRIMARY && !self.is_related(server, info, cx));
        if let Some((id, name)) = rival.filter(|_| !server.is_stranger) {
            let text = format!(
                "{} is now in group {name} of Sentinel {id}, and is left alone. SENTINEL FORGET drops it",
                server.address
            );
            cx.env.log(Level::Warning, text);
            self.announce(Level::Warning, "+stranger", index, cx);
        }
        self.servers[index].is_stranger = rival.is_some();
    }

    pub(super) fn is_related(&self, server: &Server, info: &Info, cx: &Context) -> bool {
        let mut others =
            self.servers.iter().filter(|other| other.id != server.id && !other.is_stranger);
        let is_fellow = |other: &Server| {
            info.membership()
                .zip(other.membership())
                .is_some_and(|(one, other)| one.group == other.group)
        };
        self.shares_history(info)
            || others.any(|other| {
                server.follows(other, cx) || other.follows(server, cx) || is_fellow(other)
            })
    }
}
