//! The server as admission sees it: each question goes to the part that knows.

use commands::{Args, CommandTable, Error, Flags, Result, Row};
use config::Config;
use session::transaction::Intent;
use session::{ClientId, Sessions, Users};

use crate::access::Attempt;
use crate::admission::Node;
use crate::server::{Server, eviction};

impl Node for Server {
    #[inline]
    fn config(&self) -> &Config {
        &self.process.config
    }

    #[inline]
    fn commands(&self) -> &CommandTable {
        self.process.commands
    }

    #[inline]
    fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    #[inline]
    fn users(&self) -> &Users {
        &self.access.users
    }

    #[inline]
    fn check_rights(
        &mut self,
        id: ClientId,
        is_scripted: bool,
        row: &Row,
        args: Args<'_>,
    ) -> std::result::Result<(), Vec<u8>> {
        // A script selects its own database, and so does a transaction.
        let client =
            &self.sessions.clients[self.scripts.client.filter(|_| is_scripted).unwrap_or(id)];
        let db = client.transaction.selected_db().unwrap_or(client.db);
        let attempt = Attempt { id, is_scripted, db, row, args };
        self.access.check_rights(&self.sessions, &self.process.clock, attempt)
    }

    #[inline]
    fn make_room(&mut self) -> bool {
        eviction::prepare_unit(self)
    }

    #[inline]
    fn check_memory(&self) -> Result {
        self.eviction.check_memory()
    }

    #[inline]
    fn check_disk(&self) -> Result {
        self.persistence.check_disk(&self.process.config)
    }

    #[inline]
    fn check_load(&self, intent: Intent) -> Result {
        self.persistence.check_load(intent.any, intent.all)
    }

    #[inline]
    fn check_role(&self) -> Result {
        self.replication.check_role(&self.process.config, &self.process.clock)
    }

    #[inline]
    fn check_link(&self) -> Result {
        self.replication.check_link(&self.process.config)
    }

    #[inline]
    fn check_majority(&self, flags: Flags, shows_data: impl FnOnce() -> bool) -> Result {
        self.replication.check_majority(flags, shows_data)
    }

    fn redirection(&self) -> Option<String> {
        let primary = self.process.config.replicaof.as_ref();
        let primary = primary.filter(|_| !self.replication.is_failing_over())?;
        Some(format!("{}:{}", primary.host, primary.port))
    }

    fn is_replica(&self) -> bool {
        self.replication.is_replica()
    }

    #[inline]
    fn is_newcomer(&self) -> bool {
        self.replication.is_newcomer() || self.group.as_ref().is_some_and(|it| it.bars_clients())
    }

    #[cold]
    fn check_newcomer(&self, id: ClientId) -> Result {
        if self.replication.is_newcomer() {
            return Err(Error::new("LOADING This replica has not joined its quorum yet"));
        }
        let login = &self.sessions.clients[id].login;
        self.group.as_ref().and_then(|group| group.refusal(login)).map_or(Ok(()), Err)
    }

    fn is_handing_over(&self, id: ClientId) -> bool {
        self.replication.is_handing_over(id)
    }

    fn transition_holds(&self, flags: Flags, shows_data: bool) -> bool {
        self.replication.holds_back(&self.process.config, flags, shows_data)
    }

    #[inline]
    fn is_running_script(&self) -> bool {
        self.scripts.is_running()
    }

    #[inline]
    fn check_busy(&self, row: &Row, args: Args<'_>) -> Result {
        self.scripts.check_busy(row, args)
    }

    fn frees_scripts(&self) -> bool {
        self.process.debug.frees_scripts
    }

    fn flags_of(&mut self, row: &Row, args: Args<'_>) -> Flags {
        self.scripts.flags_of(row, args)
    }

    fn has_unit_written(&self) -> bool {
        self.outbox.has_sent_early || !self.outbox.is_empty()
    }

    fn postpone(&mut self, id: ClientId) -> bool {
        self.sessions.pauses.postpone(&mut self.sessions.clients, id)
    }

    fn clear_export(&mut self, id: ClientId) -> bool {
        self.scheduler.export.clear(&mut self.sessions, id)
    }
}
