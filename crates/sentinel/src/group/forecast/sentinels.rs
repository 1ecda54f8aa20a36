//! Whether the Sentinels could agree on a failover, and on who leads it.

use crate::Time;
use crate::context::Context;
use crate::forecast::{Fault, Finding, Forecast};
use crate::group::Group;
use crate::group::canvass::Outlook;
use crate::group::members::OtherSentinel;
use crate::group::namesakes::Namesake;
use crate::link::Purpose;

impl Group {
    /// How many Sentinels could vote, but for what is passing.
    pub(in crate::group) fn usable_sentinels(&self, cx: &Context) -> usize {
        let objections = self.objections(Time::LONG_AGO, cx);
        1 + self.sentinels.len() - objections.iter().filter(|it| it.fault != Fault::Passing).count()
    }

    pub(super) fn forecast_election(&self, since: Time, forecast: &mut Forecast, cx: &Context) {
        let known = 1 + self.sentinels.len();
        let needed = self.votes_needed();
        let mut findings = self.objections(since, cx);
        let able = known - findings.len();
        findings.extend(self.shared_ids(cx));
        if known < needed && !cx.env.is_seated {
            let text = format!(
                "The quorum is {needed}, and the Sentinels that are known number {known}. Start more, each with an ID and an address of its own, or lower it with SENTINEL SET {} quorum.",
                self.name
            );
            forecast.block(Fault::Likely.says(text), findings);
        } else if able < needed {
            let is_lasting = self.usable_sentinels(cx) < needed;
            let fault = if is_lasting { Fault::Likely } else { Fault::Passing };
            let text =
                format!("Only {able} of {known} Sentinels can agree to it, and {needed} must.");
            forecast.block(fault.says(text), findings);
        } else if self.servers.primary().down_since.is_none()
            && !self.are_enough_without_primary(cx)
        {
            let text = "The primary's Sentinel would die with it, and the others are no majority.";
            forecast.block(Fault::Passing.says(text), findings);
        } else {
            forecast.warnings.extend(findings);
        }
        self.forecast_leader(forecast);
        for sentinel in &self.sentinels {
            self.add_remarks(sentinel, forecast, cx);
        }
    }

    /// Why each Sentinel that would give no vote would not, this one included.
    fn objections(&self, since: Time, cx: &Context) -> Vec<Finding> {
        let own = if cx.storage.is_failing() {
            Some(Fault::Certain.says(format!("This Sentinel {CANNOT_SAVE}")))
        } else {
            cx.tilted_since.map(|_| Fault::Likely.says("This Sentinel is in TILT mode."))
        };
        let others = (0..self.sentinels.len()).filter_map(|index| self.objection(index, since, cx));
        own.into_iter().chain(others).collect()
    }

    fn objection(&self, index: usize, since: Time, cx: &Context) -> Option<Finding> {
        let sentinel = &self.sentinels[index];
        let link = &cx.links[sentinel.link];
        let about = |fault: Fault, text: &str| {
            Some(fault.says(format!("Sentinel {} {text}", sentinel.address)))
        };
        if let Some(refusal) = link.refusal.or(sentinel.canvass.vote_refusal) {
            let text = refusal.explain(&sentinel.address, Purpose::Sentinel);
            return Some(Fault::Certain.says(format!("Sentinel {text}")));
        }
        if sentinel.is_impersonated(cx) {
            return about(Fault::Likely, &format!("is not the one that answers there. {ANNOUNCE}"));
        }
        if sentinel.down_since.is_some() {
            let says_hello =
                sentinel.has_spoken && cx.now() < sentinel.heard_at + cx.env.timing.hellos_ms(3);
            let text = match says_hello && link.health.last_ready_at.is_none() {
                true if cx.env.is_seated && !sentinel.counts => {
                    "is no member's own, and does not count. Stop it.".to_owned()
                }
                true if cx.env.is_seated => {
                    "says hello, but can't be reached as a member's. Stop it if it is a separate one, or else open its port.".to_owned()
                }
                false if cx.env.is_seated => "is down. Start its server.".to_owned(),
                true => format!("says hello, but can't be reached. {ANNOUNCE}"),
                false => format!(
                    "is down, and still counts towards the majority. Start it, or run SENTINEL FORGET {} {}.",
                    self.name, sentinel.run_id
                ),
            };
            return about(Fault::Likely, &text);
        }
        match sentinel.canvass.condition {
            Some(it) if !it.can_save => return about(Fault::Likely, CANNOT_SAVE),
            Some(it) if it.is_tilted => return about(Fault::Likely, "is in TILT mode."),
            _ => {}
        }
        match &sentinel.canvass.outlook {
            Some(Outlook::NotWatching) => about(
                Fault::Likely,
                "does not watch this group. Run SENTINEL MONITOR there, or SENTINEL FORGET here.",
            ),
            Some(Outlook::Watching { primary, epoch, .. }) if self.is_at_odds_with(index, cx) => {
                // Otherwise, the next hello settles it.
                let is_rival = *epoch == self.config_epoch;
                let fault = if is_rival { Fault::Likely } else { Fault::Passing };
                let text = format!(
                    "names another primary, {primary}. If that lasts, correct its 'sentinel monitor' line."
                );
                about(fault, &text)
            }
            _ if link.is_working() && sentinel.canvass.pace.has_tried_since(since) => None,
            _ => about(Fault::Passing, "does not answer."),
        }
    }

    fn shared_ids(&self, cx: &Context) -> impl Iterator<Item = Finding> {
        self.namesakes(cx).map(|namesake| {
            let Namesake { id, address, .. } = namesake;
            let cure = "stop it, delete the 'sentinel myid' line from its file, and start it again";
            Fault::Certain.says(match *id == cx.id {
                true => format!(
                    "Sentinel {address} has the same ID as this one, {id}, so the two count as one. To part them, {cure}."
                ),
                false => format!(
                    "Sentinel {address} has the same ID as another, {id}, so the two count as one. If they are one, set its 'sentinel announce-ip'. Otherwise {cure}."
                ),
            })
        })
    }

    fn forecast_leader(&self, forecast: &mut Forecast) {
        let might_lead = |sentinel: &OtherSentinel| {
            sentinel.canvass.condition.is_none_or(|it| it.may_lead)
                && self.can_be_promoted_by(sentinel)
        };
        if !self.options.can_failover() && !self.sentinels.iter().any(might_lead) {
            let text = format!(
                "No Sentinel may lead a failover. Run SENTINEL SET {} can-failover yes.",
                self.name
            );
            forecast.block(Fault::Likely.says(text), Vec::new());
        }
    }

    /// What is amiss with a Sentinel, apart from its vote.
    fn add_remarks(&self, sentinel: &OtherSentinel, forecast: &mut Forecast, cx: &Context) {
        let address = &sentinel.address;
        match &sentinel.canvass.outlook {
            Some(Outlook::Refused(refusal)) => {
                let text = format!(
                    "Sentinel {} Demoting an old primary needs it.",
                    refusal.explain(address, Purpose::Sentinel)
                );
                forecast.warnings.push(Fault::Certain.says(text));
            }
            Some(Outlook::Watching { primary, process: Some(process), .. })
                if !self.is_primary_at(primary, cx)
                    && self
                        .servers
                        .primary()
                        .info()
                        .is_some_and(|it| it.run_id.as_ref() == Some(process)) =>
            {
                forecast.warnings.push(Fault::Likely.says(format!(
                    "Sentinel {address} knows the primary as {primary}, and Sentinels vote by address. Give every 'sentinel monitor' line the same one."
                )));
            }
            _ => {}
        }
        if !self.can_be_promoted_by(sentinel) {
            forecast.warnings.push(Fault::Certain.says(format!(
                "Sentinel {address} is not Regent, and can't promote a server that has durability quorum. It delays a failover if it is elected, so replace it."
            )));
        }
        if sentinel.canvass.refuses_info {
            forecast.unverified.push(format!(
                "Whether Sentinel {address} can save a vote, and is out of TILT mode: it has refused INFO."
            ));
        }
    }
}

const CANNOT_SAVE: &str = "can't save its votes, and so casts none. Its log gives the cause.";
const ANNOUNCE: &str =
    "Correct its 'sentinel announce-ip' and 'sentinel announce-port', or its bind.";
