//! What a node would accept, for a tool that starts none.

use commands::CommandTable;
use config::Mode;

use crate::access::Access;

pub struct Repertoire(CommandTable);

impl Repertoire {
    pub fn new(mode: Mode) -> Self {
        Self(super::commands::table(mode))
    }

    pub fn has_command(&self, full_name: &str) -> bool {
        self.0.find_by_full_name(full_name.as_bytes()).is_some()
    }

    /// Takes the name and the rules.
    pub fn refusal_of_user(&self, words: &[&[u8]]) -> Option<String> {
        Access::refusal_of_rules(words.get(1..)?, &self.0)
    }
}
