//! Whether a replica would be let in.

use commands::{Args, CommandTable};
use config::Config;
use session::DEFAULT_USER;

use super::Access;

impl Access {
    /// Whether this server would feed a replica that has the same `masteruser` and `masterauth`.
    pub fn admits_replica_like(&self, config: &Config, commands: &CommandTable) -> bool {
        const REQUEST: Args<'static> = &[b"PSYNC", b"?", b"-1"];
        let name = config.primaryuser.as_deref().filter(|_| config.primaryauth.is_some());
        let Some(account) = self.users.get(name.unwrap_or(DEFAULT_USER)) else { return false };
        let user = account.user();
        let logs_in = match &config.primaryauth {
            None => user.is_open(),
            // `AUTH` with a password alone is an error where none is needed.
            Some(password) => user.accepts(password) && (name.is_some() || user.needs_password()),
        };
        let row = commands.find(REQUEST);
        logs_in && row.is_some_and(|row| account.find_denial(row, REQUEST, 0).is_none())
    }
}
