//! `SENTINEL CHECK` and `CKQUORUM`, which wait for fresh answers from the members.

use super::Group;
use crate::answer::NO_SUCH_GROUP;
use crate::context::Context;
use crate::forecast::{Fault, Obstacle};
use crate::link::Link;
use crate::{Answer, Effect, Ticket, Time};

#[derive(Debug)]
pub(super) struct Inquiry {
    ticket: Ticket,
    question: Question,
    asked_at: Time,
    deadline: Time,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Question {
    Forecast,
    Quorum,
}

/// A dial that fails wakes no group, so an inquiry looks again this often.
const POLL_MS: u64 = 20;

impl Group {
    /// The answer comes once the members have been heard, and within `patience_ms`.
    pub fn inquire(&mut self, question: Question, patience_ms: u64, cx: &mut Context) -> Ticket {
        let ticket = Ticket(cx.env.next_serial());
        // A report from this very millisecond may be older than what the client has just changed.
        let asked_at = cx.now() + 1;
        self.inquiries.push(Inquiry {
            ticket,
            question,
            asked_at,
            deadline: asked_at + patience_ms,
        });
        self.wake(cx);
        ticket
    }

    pub(super) fn answer_inquiries(&mut self, cx: &mut Context) {
        for inquiry in std::mem::take(&mut self.inquiries) {
            let since = inquiry.asked_at;
            if !cx.reached(since)
                || (self.awaits_members(since, cx) && !cx.reached(inquiry.deadline))
            {
                cx.reached(cx.now() + POLL_MS);
                self.inquiries.push(inquiry);
                continue;
            }
            let answer = match inquiry.question {
                Question::Forecast => Answer::Forecast(self.forecast(since, cx)),
                Question::Quorum => self.check_quorum(since, cx),
            };
            cx.env.emit(Effect::Reply { ticket: inquiry.ticket, answer });
        }
    }

    pub(super) fn dismiss_inquiries(&mut self, cx: &mut Context) {
        for Inquiry { ticket, .. } in self.inquiries.drain(..) {
            let answer = Answer::Error(NO_SUCH_GROUP.into());
            cx.env.emit(Effect::Reply { ticket, answer });
        }
    }

    /// Has every member asked again, and returns whether one that is likely to answer has yet to.
    fn awaits_members(&mut self, since: Time, cx: &Context) -> bool {
        let is_in_reach = |link: &Link| link.dialled_at().is_some() && link.refusal.is_none();
        let mut awaits = false;
        for index in 0..self.servers.len() {
            let can_rehearse = self.can_rehearse(index, cx);
            let server = &mut self.servers[index];
            if server.info_refusal.is_some() {
                continue;
            }
            server.info.need_since(since);
            server.rehearsals.pace.need_since(since);
            let is_heard = server.info_since(since).is_some()
                && (!can_rehearse || server.rehearsals.pace.has_tried_since(since));
            awaits |=
                !is_heard && server.down_since.is_none() && is_in_reach(&cx.links[server.commands]);
        }
        for sentinel in &mut self.sentinels {
            sentinel.canvass.pace.need_since(since);
            let is_heard = sentinel.canvass.pace.has_tried_since(since);
            awaits |=
                !is_heard && sentinel.down_since.is_none() && is_in_reach(&cx.links[sentinel.link]);
        }
        awaits
    }

    /// Probes restart a Sentinel that fails this, or send it no clients. So it fails only for what
    /// an operator must mend, and tells of the rest in a warning.
    pub(super) fn check_quorum(&self, since: Time, cx: &Context) -> Answer {
        let usable = self.usable_sentinels(cx);
        let mut sentences = vec![format!("{usable} usable Sentinels.")];
        if usable < self.options.quorum {
            sentences.push(NO_QUORUM.into());
        }
        if usable < self.majority() {
            sentences.push(NO_MAJORITY.into());
        }
        let forecast = self.forecast(since, cx);
        // A lone primary is how many a group begins, and a failover in progress changes everything.
        let is_settled = self.servers.len() > 1
            && self.servers.primary().down_since.is_none()
            && self.failover.is_none();
        let is_broken = forecast.obstacles.iter().any(|obstacle| match obstacle.summary.fault {
            Fault::Passing => false,
            Fault::Likely => is_settled,
            Fault::Certain => true,
        });
        let findings = forecast.obstacles.iter().flat_map(Obstacle::findings);
        let obstacles: Vec<_> = findings.map(|finding| finding.text.clone()).collect();
        if is_broken || usable < self.votes_needed() {
            sentences.extend(obstacles);
            return Answer::Error(format!("NOQUORUM {}", sentences.join(" ")));
        }
        let mut warnings = Vec::new();
        if !obstacles.is_empty() {
            warnings.push("A failover would not succeed just now.".to_owned());
            warnings.extend(obstacles);
        }
        let lasting = forecast.warnings.into_iter().filter(|it| it.fault != Fault::Passing);
        warnings.extend(lasting.map(|finding| finding.text));
        let text = format!("OK {} {AGREED}", sentences.join(" "));
        match warnings.is_empty() {
            true => Answer::Status(text),
            false => Answer::Status(format!("{text}. Warning: {}", warnings.join(" "))),
        }
    }
}

const AGREED: &str = "Quorum and failover authorization can be reached";
const NO_QUORUM: &str =
    "Not enough available Sentinels to reach the specified quorum for this master.";
const NO_MAJORITY: &str =
    "Not enough available Sentinels to reach the majority and authorize a failover.";
