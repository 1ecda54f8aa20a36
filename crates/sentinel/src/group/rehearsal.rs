//! Trying on each server the commands that a failover will send it, without running them.
//!
//! A server checks a command's name and the user's rights as it queues it in a transaction. So a
//! rehearsal opens one, queues the steps, and hangs up. That takes no right beyond those that it
//! tests, and a server that allows them all counts no error. The connection is a new one, so it
//! also shows whether the password still works.

use std::sync::Arc;

use resp_codec::Frame;

use super::Group;
use super::members::Server;
use super::trials::Pace;
use crate::context::Context;
use crate::ids::{LinkId, NodeId};
use crate::link::{Access, Purpose, Reason, Refusal};
use crate::request::{Cue, Query, Request};
use crate::{ConnectionId, RunId, Time};

#[derive(Debug, Default)]
pub(super) struct Rehearsals {
    pub pace: Pace,
    running: Option<Running>,
    /// What the last one was about. Any change calls for another.
    subject: Option<Subject>,
    /// What the last one to reach its end has found.
    pub refusals: Vec<Refusal>,
}

#[derive(Debug)]
struct Running {
    link: LinkId,
    /// The one that the first commands were sent on.
    connection: Option<ConnectionId>,
    started_at: Time,
    refusals: Vec<Refusal>,
    has_met_error: bool,
}

#[derive(Debug, PartialEq, Eq)]
struct Subject {
    process: Option<RunId>,
    has_quorum: bool,
    access: Arc<Access>,
}

/// A server that has not let a new connection through by then is tried again later.
const TIMEOUT_MS: u64 = 5_000;

impl Rehearsals {
    /// The refusal that would keep the server from taking a new role. A step that only goes with
    /// that is left out if it is refused.
    pub fn fatal_refusal(&self) -> Option<Refusal> {
        let has_multi = self.refusals.iter().all(|refusal| refusal.command != "MULTI");
        self.refusals.iter().copied().find(|refusal| match refusal.command {
            "SLAVEOF" | "QUORUM" => true,
            // The transaction would never end.
            "EXEC" => has_multi && refusal.reason == Reason::UnknownName,
            _ => false,
        })
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }
}

impl Cue {
    fn command(self) -> &'static str {
        match self {
            Self::Grant | Self::Lead => "QUORUM",
            Self::Exec => "EXEC",
            Self::Multi => "MULTI",
            Self::Rewrite => "CONFIG REWRITE",
            Self::Kill => "CLIENT KILL",
            Self::Follow => "SLAVEOF",
        }
    }

    /// All but `CONFIG REWRITE` would do nothing even if they ran.
    fn words(self) -> &'static [&'static [u8]] {
        match self {
            Self::Grant => &[b"QUORUM", b"GRANT", b"DRYRUN"],
            Self::Lead => &[b"QUORUM", b"LEAD", b"DRYRUN"],
            Self::Exec => &[b"EXEC"],
            Self::Multi => &[b"MULTI"],
            Self::Rewrite => &[b"CONFIG", b"REWRITE"],
            Self::Kill => &[b"CLIENT", b"KILL", b"TYPE", b"rehearsal"],
            Self::Follow => &[b"SLAVEOF", b"rehearsal", b"no-port"],
        }
    }
}

impl Group {
    pub(super) fn rehearse(&mut self, cx: &mut Context) {
        for index in 0..self.servers.len() {
            if self.servers[index].rehearsals.is_running() {
                self.continue_rehearsal(index, cx);
            } else if self.can_rehearse(index, cx) {
                self.begin_rehearsal_if_due(index, cx);
            }
        }
    }

    /// A server that refuses the login is not tried with it twice, and a stranger is left alone.
    pub(super) fn can_rehearse(&self, index: usize, cx: &Context) -> bool {
        let server = &self.servers[index];
        self.failover.is_none()
            && server.down_since.is_none()
            && cx.links[server.commands].is_working()
            && server.info_on_connection(cx).is_some_and(|info| !info.loading)
            && self.is_vetted(index, cx)
    }

    pub(super) fn handle_cue(&mut self, id: NodeId, cue: Cue, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.servers.index_of(id) else { return };
        let Some(running) = &mut self.servers[index].rehearsals.running else { return };
        let link = running.link;
        running.has_met_error |= reply.as_error().is_some();
        let refusal = Refusal::of(cue.command(), reply);
        running.refusals.extend(refusal.filter(|it| !running.refusals.contains(it)));
        match cue {
            Cue::Multi if reply.as_error().is_none() => {
                self.send_cues(id, link, &[Cue::Rewrite, Cue::Kill, Cue::Follow], cx)
            }
            Cue::Multi => self.send_cues(id, link, &[Cue::Follow], cx),
            Cue::Follow => self.conclude_rehearsal(index, cx),
            _ => {}
        }
    }

    pub(super) fn hang_up_rehearsal(&mut self, index: usize, cx: &mut Context) {
        if let Some(running) = self.servers[index].rehearsals.running.take() {
            cx.links.release(running.link, self.id, &mut cx.env);
        }
    }

    fn begin_rehearsal_if_due(&mut self, index: usize, cx: &mut Context) {
        let server = &mut self.servers[index];
        let subject = Subject {
            process: server.info().and_then(|info| info.run_id.clone()),
            has_quorum: has_quorum(server),
            access: self.access.clone(),
        };
        if server.rehearsals.subject.as_ref() != Some(&subject) {
            server.rehearsals.subject = Some(subject);
            server.rehearsals.refusals.clear();
            server.rehearsals.pace.start_over();
        }
        if !server.rehearsals.pace.start(cx) {
            return;
        }
        let access = self.access.clone();
        let link =
            cx.open_link(&server.address, Purpose::Visit, access, self.id, self.down_after_ms);
        server.rehearsals.running = Some(Running {
            link,
            connection: None,
            started_at: cx.now(),
            refusals: Vec::new(),
            has_met_error: false,
        });
        cx.reached(cx.now() + TIMEOUT_MS);
    }

    fn continue_rehearsal(&mut self, index: usize, cx: &mut Context) {
        let server = &mut self.servers[index];
        let id = server.id;
        let has_quorum = has_quorum(server);
        let Some(running) = &mut server.rehearsals.running else { return };
        let link = running.link;
        let connection = cx.links[link].open_connection();
        let was_cut_off = running.connection.is_some() && running.connection != connection;
        if was_cut_off || cx.reached(running.started_at + TIMEOUT_MS) {
            self.hang_up_rehearsal(index, cx);
            return cx.env.clock.run_again();
        }
        if running.connection.is_some() || connection.is_none() {
            return;
        }
        running.connection = connection;
        if has_quorum {
            self.send_cues(id, link, &[Cue::Grant, Cue::Lead], cx);
        }
        cx.send(link, Request::Ignored, &[b"MULTI"]);
        self.send_cues(id, link, &[Cue::Exec, Cue::Multi], cx);
    }

    fn conclude_rehearsal(&mut self, index: usize, cx: &mut Context) {
        let rehearsals = &mut self.servers[index].rehearsals;
        let Some(running) = &mut rehearsals.running else { return };
        rehearsals.refusals = std::mem::take(&mut running.refusals);
        // Any error is on the server's record, even a wrong password where none is needed.
        let has_left_mark = running.has_met_error || cx.links[running.link].login_has_failed;
        rehearsals.pace.finish(running.started_at, has_left_mark);
        self.hang_up_rehearsal(index, cx);
    }

    fn send_cues(&self, server: NodeId, link: LinkId, cues: &[Cue], cx: &mut Context) {
        for &cue in cues {
            cx.send(link, Request::Group(self.id, Query::Rehearsal(server, cue)), cue.words());
        }
    }
}

fn has_quorum(server: &Server) -> bool {
    server.info().is_some_and(|info| info.quorum.is_some())
}
