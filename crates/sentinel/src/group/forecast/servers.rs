//! Whether a replica could be chosen, and would take the role.

use crate::Time;
use crate::context::Context;
use crate::forecast::{Fault, Finding, Forecast};
use crate::group::Group;
use crate::group::failover::Kind;
use crate::group::members::Server;
use crate::group::selection::Premise;
use crate::link::{Purpose, Reason, Refusal};

/// With fewer, the others are no majority once one is lost.
const MIN_VOTERS: usize = 3;
const SHUTS_OUT: &str =
    "It does not accept the login that replicas use. Give it the primary's requirepass and users.";

impl Group {
    pub(super) fn forecast_promotion(&self, since: Time, forecast: &mut Forecast, cx: &Context) {
        let supposes_loss = self.servers.primary().down_since.is_none();
        let premise = Premise { since, kind: Kind::Automatic, supposes_loss };
        let contenders = self.contenders(premise, cx);
        forecast.candidates =
            contenders.iter().map(|&index| cx.announced(&self.servers[index].address)).collect();
        let excuses =
            (self.servers.replica_places()).filter_map(|index| self.excuse(index, premise, cx));
        let excuses: Vec<_> = excuses.collect();
        let refusals = self.servers.iter().flat_map(refusals);
        if let Some(finding) = self.blindness(cx) {
            forecast.block(finding, Vec::new());
        } else if self.servers.len() == 1 {
            let text =
                "No replica is known. Start one, at an address that the Sentinels can reach.";
            forecast.block(Fault::Likely.says(text), Vec::new());
        } else if let Some(finding) = self.lack_of_voters() {
            forecast.block(finding, excuses);
        } else if contenders.is_empty() {
            let fault = excuses.iter().map(|excuse| excuse.fault).min().unwrap_or(Fault::Passing);
            let advice = self.fresh_start_advice(cx).map(|text| format!(" {text}."));
            let text = format!("No replica can be promoted.{}", advice.unwrap_or_default());
            forecast.block(fault.says(text), excuses);
        } else if let Some(finding) = self.setback(&contenders, premise) {
            return forecast.block(finding, refusals.collect());
        } else {
            // A priority of 0 is the operator's choice.
            let is_wanted = |index: &usize| self.servers[*index].priority != 0;
            let indexes = (self.servers.replica_places()).filter(is_wanted);
            forecast.warnings.extend(indexes.filter_map(|index| self.excuse(index, premise, cx)));
            self.add_risks(&contenders, premise, forecast);
        }
        forecast.warnings.extend(refusals);
    }

    /// What keeps this Sentinel from seeing the primary, and the replicas that it lists.
    fn blindness(&self, cx: &Context) -> Option<Finding> {
        let primary = self.servers.primary();
        if let Some(refusal) = primary.refusal(cx) {
            let text = refusal.explain(&primary.address, Purpose::Commands);
            return Some(Fault::Certain.says(format!("The primary {text}")));
        }
        let has_never_answered = cx.links[primary.commands].health.last_ready_at.is_none();
        (has_never_answered && self.servers.len() == 1).then(|| {
            Fault::Likely.says(format!(
                "The primary {} has never answered. Check the 'sentinel monitor' line, and tls-replication.",
                primary.address
            ))
        })
    }

    /// Why the selection passes a replica over, if it does.
    fn excuse(&self, index: usize, premise: Premise, cx: &Context) -> Option<Finding> {
        let server = &self.servers[index];
        if let Some(refusal) = server.refusal(cx) {
            let text = refusal.explain(&server.address, Purpose::Commands);
            return Some(Fault::Certain.says(format!("Replica {text}")));
        }
        let reason = self.assess(index, premise, cx).err()?;
        let mut listed = self.servers.primary().info().into_iter().flat_map(|info| &info.replicas);
        let is_listed = listed.any(|(address, _)| server.is_at(address, cx));
        // A new host's name may take a while to appear.
        let is_resolved = !cx.env.names.routes(&server.address).is_empty();
        let is_astray =
            is_listed && is_resolved && server.report.is_none() && server.down_since.is_some();
        let info =
            server.info_since(premise.since).filter(|it| server.is_reachable(cx) && !it.loading);
        let (fault, cure) = match info {
            None if is_astray => (
                Fault::Likely,
                " The primary lists it, so correct its replica-announce-ip and replica-announce-port, or its bind.",
            ),
            Some(_) if is_read_replica(server) => {
                (Fault::Likely, " It is a read replica, since the group line does not list it.")
            }
            Some(info) if server.priority == 0 && !info.has_drifted => {
                (Fault::Likely, " Give it another with CONFIG SET.")
            }
            Some(info) if self.servers.has_quorum() && info.quorum.is_none() => {
                (Fault::Likely, " Run it on Regent, with durability quorum.")
            }
            _ => (Fault::Passing, ""),
        };
        Some(fault.says(format!("Replica {} can't be promoted: {reason}.{cure}", server.address)))
    }

    fn lack_of_voters(&self) -> Option<Finding> {
        let count = self.servers.primary().membership()?.voters.count();
        (count < MIN_VOTERS).then(|| {
            Fault::Likely.says(format!(
                "With durability quorum it takes {MIN_VOTERS} voters to outlast the primary, and there are only {count}. Add replicas that have that setting."
            ))
        })
    }

    /// What would go wrong after the choice. Which of equal replicas is chosen depends on the last
    /// write that each has got, so all of them must be fit.
    fn setback(&self, contenders: &[usize], premise: Premise) -> Option<Finding> {
        contenders.iter().map(|&index| &self.servers[index]).find_map(|server| {
            let address = &server.address;
            if server.rehearsals.fatal_refusal().is_some() {
                let text = format!("Replica {address} may be chosen, and would refuse the role.");
                return Some(Fault::Certain.says(text));
            }
            if server.membership().is_some() && !self.has_willing_majority(server, premise) {
                let text = "Too few voters would take this Sentinel's orders to elect a primary.";
                return Some(Fault::Certain.says(text));
            }
            if server.membership().is_some() && shuts_out_replicas(server) {
                return Some(Fault::Likely.says(format!(
                    "Replica {address} may be chosen, and would have no majority. {SHUTS_OUT}"
                )));
            }
            let is_unjoined = |server: &&Server| server.info().is_some_and(|info| info.is_unjoined());
            let is_alone = self.servers.replicas().iter().filter(is_unjoined).count() == 1;
            (is_unjoined(&server) && is_alone).then(|| {
                Fault::Likely.says(format!(
                    "Replica {address} may be chosen, and would serve nobody: it has durability quorum, and no other replica does. Give the setting to all of them."
                ))
            })
        })
    }

    fn has_willing_majority(&self, candidate: &Server, premise: Premise) -> bool {
        let supporters = self.servers.supporters(candidate, premise);
        let willing = supporters.filter(|voter| voter.rehearsals.fatal_refusal().is_none());
        candidate.membership().is_some_and(|own| own.voters.is_majority(willing.count()))
    }

    /// What a failover that succeeds may cost, and what may yet stop it.
    fn add_risks(&self, contenders: &[usize], premise: Premise, forecast: &mut Forecast) {
        for server in contenders.iter().map(|&index| &self.servers[index]) {
            let address = &server.address;
            if !server.rehearsals.pace.has_tried_since(premise.since) {
                forecast.unverified.push(format!("Whether {address} would take the role."));
            }
            if shuts_out_replicas(server) {
                forecast.warnings.push(Fault::Likely.says(format!(
                    "Replica {address} may be chosen, and would have no replicas. {SHUTS_OUT}"
                )));
            }
            if premise.supposes_loss && !server.info().is_some_and(|info| info.is_linked()) {
                forecast.warnings.push(Fault::Passing.says(format!(
                    "Replica {address} may be chosen, though it is not following the primary now."
                )));
            }
        }
    }
}

/// The login that has got it into the primary is taken to be the group's.
fn shuts_out_replicas(server: &Server) -> bool {
    server.info().is_some_and(|info| info.refuses_own_login && info.is_linked())
}

/// What the last rehearsal has found. A refused login makes all else fail.
fn refusals(server: &Server) -> impl Iterator<Item = Finding> {
    let all = &server.rehearsals.refusals;
    let is_login =
        |it: &Refusal| matches!(it.reason, Reason::Login | Reason::Secret | Reason::ProtectedMode);
    let count = if all.first().is_some_and(is_login) { 1 } else { all.len() };
    all[..count].iter().map(|refusal| {
        let text = refusal.explain(&server.address, Purpose::Commands);
        Fault::Certain.says(format!("Server {text}"))
    })
}

fn is_read_replica(server: &Server) -> bool {
    let text = server.report.as_ref().and_then(|report| str::from_utf8(&report.text).ok());
    text.and_then(|text| wire::info_field(text, "group_status")) == Some("reader")
}
