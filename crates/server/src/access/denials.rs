//! The record of refused requests, which `ACL LOG` shows.

use std::collections::VecDeque;

use commands::excerpt;
use keyspace::UnixMs;
use resp_codec::ReplyBuf;
use session::{ClientId, Sessions};

use crate::clock::Clock;
use crate::report::Report;

#[derive(Default)]
pub(super) struct Denials {
    pub max_len: usize,
    /// Newest first.
    entries: VecDeque<Entry>,
    next_number: usize,
    /// Indexed by [`Reason`].
    counts: [u64; 6],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Database,
    Certificate,
}

pub(super) struct Denied<'a> {
    pub reason: Reason,
    /// The command, key or channel.
    pub object: &'a [u8],
    pub user: &'a [u8],
    pub is_scripted: bool,
}

struct Entry {
    what: Offence,
    count: usize,
    client: String,
    number: usize,
    first_at: UnixMs,
    last_at: UnixMs,
}

/// What makes two denials alike.
#[derive(PartialEq, Eq)]
struct Offence {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

/// Denials that are alike and this close together share an entry.
const GROUPING_MS: i64 = 60_000;

impl From<acl::Denial> for Reason {
    fn from(denial: acl::Denial) -> Self {
        match denial {
            acl::Denial::Command => Self::Command,
            acl::Denial::Database(_) => Self::Database,
            acl::Denial::Key(_) => Self::Key,
            acl::Denial::Channel(_) => Self::Channel,
        }
    }
}

impl Reason {
    pub fn explain(self, user: &[u8], object: &[u8]) -> Vec<u8> {
        if self == Self::Database {
            return [b"User ", user, b" has no permissions to access database ", object].concat();
        }
        let verb = if self == Self::Command { "run" } else { "access" };
        let middle = format!(" has no permissions to {verb} the '");
        let end = format!("' {}", self.name());
        [b"User ", user, middle.as_bytes(), object, end.as_bytes()].concat()
    }

    fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
            Self::Database => "database",
            Self::Certificate => "tls-cert",
        }
    }
}

impl Denials {
    /// `id` is the client that was denied, or whose script was.
    pub fn record(&mut self, denied: Denied<'_>, sessions: &Sessions, clock: &Clock, id: ClientId) {
        let Denied { reason, object, user, is_scripted } = denied;
        let client = &sessions.clients[id];
        let now = clock.unix_ms();
        let context = if is_scripted {
            "lua"
        } else if client.transaction.is_open() || client.transaction.is_running() {
            "multi"
        } else {
            "toplevel"
        };
        let what =
            Offence { reason, context, object: excerpt(object).into(), user: excerpt(user).into() };
        let client = sessions.describe(client, clock.now());

        self.counts[reason as usize] += 1;
        let is_alike = |entry: &Entry| entry.what == what && now.0 - entry.last_at.0 <= GROUPING_MS;
        let alike =
            self.entries.iter().position(is_alike).and_then(|index| self.entries.remove(index));
        let entry = match alike {
            Some(entry) => Entry { count: entry.count + 1, client, last_at: now, ..entry },
            None => {
                self.next_number += 1;
                Entry {
                    what,
                    count: 1,
                    client,
                    number: self.next_number - 1,
                    first_at: now,
                    last_at: now,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(self.max_len);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn report(&self, report: &mut Report) {
        for (name, count) in
            ["auth", "cmd", "key", "channel", "db", "tls_cert"].iter().zip(self.counts)
        {
            report.add(format_args!("acl_access_denied_{name}"), count);
        }
    }

    pub fn describe(&self, count: usize, now: UnixMs, reply: &mut ReplyBuf) {
        reply.array(self.entries.len().min(count));
        for entry in self.entries.iter().take(count) {
            reply.map(10);
            reply.bulk("count");
            reply.count(entry.count);
            let Offence { reason, context, object, user } = &entry.what;
            for (name, value) in [
                ("reason", reason.name().as_bytes()),
                ("context", context.as_bytes()),
                ("object", object),
                ("username", user),
            ] {
                reply.bulk(name);
                reply.bulk(value);
            }
            reply.bulk("age-seconds");
            reply.double((now.0 - entry.last_at.0) as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(&entry.client);
            for (name, value) in [
                ("entry-id", entry.number as i64),
                ("timestamp-created", entry.first_at.0),
                ("timestamp-last-updated", entry.last_at.0),
            ] {
                reply.bulk(name);
                reply.integer(value);
            }
        }
    }
}
