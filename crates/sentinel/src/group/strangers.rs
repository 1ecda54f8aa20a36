//! An address that the group knows may since have gone to another group's server. Such a server is
//! given no orders, and no hellos pass through it, or the two groups' Sentinels would merge.

use super::Group;
use super::members::Node;
use crate::context::Context;
use crate::info::Info;
use crate::link::LinkId;
use crate::{Level, RunId};

impl Group {
    /// Whether hellos that come over this subscription can be about this group.
    pub fn trusts_channel(&self, link: LinkId, cx: &Context) -> bool {
        self.nodes
            .iter()
            .position(|node| node.hellos == link)
            .is_none_or(|index| self.is_vetted(index, cx))
    }

    /// Whether the process that answers now is known not to be a stranger. One that follows an
    /// unknown primary may be, and its Sentinels not have spoken yet.
    pub(super) fn is_vetted(&self, index: usize, cx: &Context) -> bool {
        let node = &self.nodes[index];
        let info = node.info_on_connection(cx);
        index == 0
            || info.is_some_and(|info| {
                !node.is_stranger && (info.is_primary() || self.is_related(node, info, cx))
            })
    }

    pub(super) fn judge_strangeness(&mut self, index: usize, cx: &mut Context) {
        let (node, own_name) = (&self.nodes[index], resp_codec::info_word(self.name.as_bytes()));
        let Some(info) = node.info() else { return };
        let is_known =
            |id: &RunId| *id == cx.id || self.peers.iter().any(|peer| peer.run_id == *id);
        // A blank server under the same name may be this group's, with a Sentinel that has lost its state.
        let is_blank = !info.has_keys && info.offset <= 1;
        let rival = info
            .watchers
            .iter()
            .find(|(id, name)| *name != own_name || !(is_known(id) || is_blank));
        let rival = rival.filter(|_| index != 0 && !self.is_related(node, info, cx));
        if let Some((id, name)) = rival.filter(|_| !node.is_stranger) {
            let text = format!(
                "{} is now in group {name} of Sentinel {id}, and is left alone. SENTINEL FORGET drops it",
                node.address
            );
            cx.env.log(Level::Warning, text);
            self.announce(Level::Warning, "+stranger", index, cx);
        }
        self.nodes[index].is_stranger = rival.is_some();
    }

    pub(super) fn is_related(&self, node: &Node, info: &Info, cx: &Context) -> bool {
        let mut others =
            self.nodes.iter().filter(|other| other.id != node.id && !other.is_stranger);
        let is_fellow = |other: &Node| {
            info.quorum
                .as_ref()
                .zip(other.membership())
                .is_some_and(|(one, other)| one.group == other.group)
        };
        self.shares_history(info)
            || others
                .any(|other| node.follows(other, cx) || other.follows(node, cx) || is_fellow(other))
    }
}
