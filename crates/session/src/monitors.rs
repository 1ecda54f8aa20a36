//! The operators who are shown what clients send, without their secrets.

use std::collections::BTreeSet;

use commands::{Args, Flags, Row};
use event_loop::Endpoint;

use crate::{ClientId, Clients, Kind};

#[derive(Default)]
pub struct Monitors(BTreeSet<ClientId>);

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: ClientId) -> bool {
        self.0.contains(&id)
    }

    /// `now_us` is the Unix time, here and below.
    #[cold]
    pub fn show_call(
        &self,
        clients: &mut Clients,
        now_us: i64,
        id: ClientId,
        row: &Row,
        args: Args<'_>,
    ) {
        if !row.has(Flags::ADMIN | Flags::SKIP_MONITOR) {
            let shows_data = row.spec.shows_data(args);
            self.show(clients, now_us, id, row.spec.without_secrets(args), shows_data);
        }
    }

    /// A script is shown before it runs, and so before its commands.
    #[inline]
    pub fn show_script(&self, clients: &mut Clients, now_us: i64, id: ClientId, args: Args<'_>) {
        if !self.is_empty() {
            self.show(clients, now_us, id, args.iter().copied(), true);
        }
    }

    pub(crate) fn add(&mut self, id: ClientId) {
        self.0.insert(id);
    }

    pub(crate) fn forget(&mut self, id: ClientId) {
        self.0.remove(&id);
    }

    #[cold]
    fn show<'a>(
        &self,
        clients: &mut Clients,
        now_us: i64,
        id: ClientId,
        args: impl Iterator<Item = &'a [u8]>,
        shows_data: bool,
    ) {
        let client = &clients[id];
        if client.kind == Kind::Replica {
            return;
        }
        let source = match client.socket.as_ref().map(|socket| &socket.peer) {
            None if client.kind == Kind::Script => "lua".into(),
            None => return,
            Some(Endpoint::Tcp(address)) => address.to_string(),
            Some(Endpoint::Unix(path)) => format!("unix:{}", path.display()),
        };
        let words: Vec<_> = args.map(resp_codec::quote).collect();
        let line = format!(
            "+{}.{:06} [{} {source}] {}\r\n",
            now_us / 1_000_000,
            now_us % 1_000_000,
            client.db,
            words.join(" ")
        );
        let send = if shows_data { Clients::notify } else { Clients::push };
        self.0.iter().for_each(|&monitor| send(clients, monitor, line.as_bytes()));
    }
}
