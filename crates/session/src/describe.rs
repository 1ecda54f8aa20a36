//! A session, as `CLIENT LIST` shows it.

use std::time::Instant;

use crate::pubsub::Topic;
use crate::{Client, Closing, Kind, Modes, Sessions};

impl Sessions {
    /// A client's line in `CLIENT LIST`.
    pub fn describe(&self, client: &Client, now: Instant) -> String {
        let Client { id, ref labels, .. } = *client;
        let (peer, local, descriptor) = match &client.socket {
            Some(socket) => {
                (socket.peer.to_string(), socket.local.to_string(), socket.connection.descriptor())
            }
            None => (String::new(), String::new(), -1),
        };
        let subscriptions = |topic| self.pubsub.count_of(id, topic);
        let pending_len = client.input.pending().len();
        let unsent_len = client.output.unsent_len();
        format!(
            "id={id} addr={peer} laddr={local} fd={descriptor} name={} age={} idle={} flags={} db={} \
             sub={} psub={} ssub={} multi={} watch={} qbuf={pending_len} qbuf-free={} argv-mem=0 \
             multi-mem={} rbs={buffer} rbp={buffer} obl={unsent_len} oll=0 omem={unsent_len} \
             tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}",
            labels.name,
            (now - client.created).as_secs(),
            (now - client.last_active).as_secs(),
            self.flags(client),
            client.db,
            subscriptions(Topic::Channel),
            subscriptions(Topic::Pattern),
            subscriptions(Topic::ShardChannel),
            client.transaction.queued_count().map_or(-1, usize::cast_signed),
            self.watches.count_for(id),
            client.input.capacity() - pending_len,
            client.transaction.queued_bytes(),
            self.memory_usage(client),
            if unsent_len > 0 { "rw" } else { "r" },
            client.last_command.map_or("NULL", |row| row.spec.name),
            client.login.user_name().escape_ascii(),
            self.tracking.redirect_of(id),
            if client.output.is_resp3() { 3 } else { 2 },
            labels.lib_name,
            labels.lib_version,
            buffer = client.output.capacity(),
        )
    }

    /// Its letters in `CLIENT LIST`.
    pub fn flags(&self, client: &Client) -> String {
        let flags = [
            ('O', self.monitors.contains(client.id)),
            ('S', client.kind == Kind::Replica),
            ('M', client.kind == Kind::Primary),
            ('P', client.is_subscriber),
            ('x', client.transaction.is_open() || client.transaction.is_running()),
            ('b', client.wait.is_some()),
            ('d', self.watches.saw_change(client.id)),
            ('c', client.closing == Closing::AfterReply),
            ('U', client.socket.as_ref().is_some_and(|socket| socket.peer.ip().is_none())),
            ('e', client.no_evict),
            ('T', client.no_touch),
            ('r', client.modes.contains(Modes::READONLY)),
            ('I', client.modes.contains(Modes::IMPORT_SOURCE)),
        ];
        let letters: String = flags
            .into_iter()
            .chain(self.tracking.letters_of(client.id))
            .filter(|(_, is_set)| *is_set)
            .map(|(letter, _)| letter)
            .collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}
