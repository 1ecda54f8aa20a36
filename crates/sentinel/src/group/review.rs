//! Telling the log, once, what an operator must mend before the group can fail over.

use std::collections::BTreeMap;

use super::Group;
use crate::context::Context;
use crate::forecast::{Fault, Finding};
use crate::{Level, Time};

#[derive(Debug, Default)]
pub(super) struct Review {
    due_at: Time,
    /// The findings that stand, by their text.
    entries: BTreeMap<String, Entry>,
    /// The log says that the group can't fail over, and has not taken that back.
    has_raised_alarm: bool,
}

#[derive(Debug)]
struct Entry {
    seen_since: Time,
    is_logged: bool,
}

const PERIOD_MS: u64 = 500;
/// Sentinels that are started together find each other within one hello. The rest is to spare.
const GRACE_MS: u64 = 5_000;

impl Group {
    pub(super) fn review(&mut self, cx: &mut Context) {
        // A failover logs its own steps.
        if self.failover.is_some() || !cx.reached(self.review.due_at) {
            return;
        }
        self.review.due_at = cx.now() + PERIOD_MS;
        cx.reached(self.review.due_at);
        let forecast = self.forecast(Time::LONG_AGO, cx);
        let mut earlier = std::mem::take(&mut self.review.entries);
        for obstacle in &forecast.obstacles {
            if self.review.is_news(&obstacle.summary, &mut earlier, cx) {
                self.review.has_raised_alarm = true;
                let text =
                    format!("Group {} can't fail over: {}", self.name, obstacle.summary.text);
                cx.env.log(Level::Warning, text);
            }
        }
        let details = forecast.obstacles.iter().flat_map(|obstacle| &obstacle.details);
        for finding in details.chain(&forecast.warnings) {
            if self.review.is_news(finding, &mut earlier, cx) {
                cx.env.log(Level::Warning, format!("Group {}: {}", self.name, finding.text));
            }
        }
        if forecast.obstacles.is_empty() && std::mem::take(&mut self.review.has_raised_alarm) {
            cx.env.log(Level::Notice, format!("Group {} can fail over now", self.name));
        }
    }
}

impl Review {
    /// Carries a finding over from the last review, and returns whether to log it now.
    fn is_news(
        &mut self,
        finding: &Finding,
        earlier: &mut BTreeMap<String, Entry>,
        cx: &Context,
    ) -> bool {
        let grace_ms = match finding.fault {
            Fault::Passing => return false,
            Fault::Likely => GRACE_MS,
            Fault::Certain => 0,
        };
        let entry = self.entries.entry(finding.text.clone()).or_insert_with(|| {
            earlier
                .remove(&finding.text)
                .unwrap_or(Entry { seen_since: cx.now(), is_logged: false })
        });
        let is_news = !entry.is_logged && cx.now() >= entry.seen_since + grace_ms;
        entry.is_logged |= is_news;
        is_news
    }
}
