//! The errors that say that this Sentinel may not run a command, whatever state the node is in.

use resp_codec::Frame;

use super::Purpose;
use crate::Address;

/// It keeps none of the node's text, which may quote a password or a command's secret name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Refusal {
    /// By its usual name, in capitals.
    pub command: &'static str,
    pub reason: Reason,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Login,
    /// That of a `group` line.
    Secret,
    ProtectedMode,
    Rights,
    UnknownName,
}

impl Refusal {
    /// `None` for any other reply, an error included: a node checks the name and the rights first.
    pub fn of(command: &'static str, reply: &Frame) -> Option<Self> {
        let error = reply.as_error()?.to_ascii_uppercase();
        let error = error.strip_prefix(ABORTED).unwrap_or(&error);
        let (_, reason) = PREFIXES.iter().find(|(prefix, _)| error.starts_with(prefix))?;
        Some(Self { command, reason: *reason })
    }

    /// Two sentences: what is wrong, and the cure.
    pub fn explain(self, node: &Address, purpose: Purpose) -> String {
        let command = self.command;
        let (user, password) = match purpose {
            Purpose::Sentinel => ("sentinel-user", "sentinel-pass"),
            _ => ("auth-user", "auth-pass"),
        };
        match self.reason {
            Reason::Login => format!(
                "{node} has refused this Sentinel's login. Correct 'sentinel {user}' and 'sentinel {password}'."
            ),
            Reason::Secret => format!(
                "{node} does not have this server's secret. Give both the same 'group-secret'."
            ),
            Reason::ProtectedMode => format!(
                "{node} has refused this Sentinel, since it is in protected mode. Give it a password."
            ),
            Reason::Rights => format!(
                "{node} has refused {command} for want of permission. There, grant {} to the user of 'sentinel {user}'.",
                self.grant()
            ),
            Reason::UnknownName if purpose == Purpose::Sentinel => {
                format!("{node} has refused {command} as unknown. Check that it is a Sentinel.")
            }
            Reason::UnknownName => format!(
                "{node} has refused {command} as unknown. Make its rename-command and 'sentinel rename-command' agree."
            ),
        }
    }

    fn grant(self) -> String {
        let rule = format!("+{}", self.command.to_ascii_lowercase().replace(' ', "|"));
        match self.command {
            "PUBLISH" | "SUBSCRIBE" => format!("{rule} &{}", crate::HELLO_CHANNEL),
            _ => rule,
        }
    }
}

/// How a refusal of `EXEC` itself begins.
const ABORTED: &[u8] = b"EXECABORT TRANSACTION DISCARDED BECAUSE OF: ";
const PREFIXES: [(&[u8], Reason); 6] = [
    (b"NOAUTH", Reason::Login),
    (b"WRONGPASS", Reason::Login),
    (b"DENIED", Reason::ProtectedMode),
    (b"NOPERM", Reason::Rights),
    (b"ERR UNKNOWN COMMAND", Reason::UnknownName),
    (b"ERR UNKNOWN SUBCOMMAND", Reason::UnknownName),
];

#[cfg(test)]
mod tests {
    use super::*;

    fn reason(error: &'static str) -> Option<Reason> {
        Refusal::of("EXEC", &Frame::Error(error.into())).map(|refusal| refusal.reason)
    }

    #[test]
    fn only_an_error_about_the_name_or_the_rights_is_a_refusal() {
        assert_eq!(reason("ERR unknown command `EXEC`"), Some(Reason::UnknownName));
        let aborted = "EXECABORT Transaction discarded because of: NOPERM User s has no";
        assert_eq!(reason(aborted), Some(Reason::Rights));
        for passing in ["OOM command not allowed", "LOADING", "BUSY", "ERR Invalid master port"] {
            assert_eq!(reason(passing), None, "{passing}");
        }
    }
}
