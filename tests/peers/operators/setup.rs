//! How a deployment is configured.

use fastrand::Rng;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub servers: usize,
    pub has_sentinels: bool,
    pub persistence: Persistence,
    /// A backlog that a few writes overrun, and that an idle primary drops after a second.
    pub has_brief_backlog: bool,
    /// The values of `repl-diskless-sync` and `repl-diskless-load`.
    pub diskless: (&'static str, &'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    None,
    Snapshots,
    /// With this `appendfsync`.
    Aof(&'static str),
}

impl Setup {
    pub fn plain() -> Setup {
        Setup {
            servers: 2,
            has_sentinels: false,
            persistence: Persistence::None,
            has_brief_backlog: false,
            diskless: ("yes", "disabled"),
        }
    }

    pub fn choose(rng: &mut Rng) -> Setup {
        Setup {
            servers: if rng.u8(..3) == 0 { 2 } else { 3 },
            has_sentinels: rng.u8(..3) != 0,
            persistence: match rng.u8(..6) {
                0 => Persistence::None,
                1 | 2 => Persistence::Snapshots,
                3 => Persistence::Aof("always"),
                4 => Persistence::Aof("everysec"),
                _ => Persistence::Aof("no"),
            },
            has_brief_backlog: rng.u8(..3) == 0,
            diskless: match rng.u8(..6) {
                0 => ("no", "disabled"),
                1 => ("yes", "swapdb"),
                _ => ("yes", "disabled"),
            },
        }
    }

    pub fn has_aof(&self) -> bool {
        matches!(self.persistence, Persistence::Aof(_))
    }

    /// The lines that every server's config file has.
    pub fn config(&self) -> String {
        let mut lines = vec![
            "repl-diskless-sync-delay 0".to_owned(),
            "shutdown-timeout 1".to_owned(),
            // Redict crashes on purpose when a replica's disk is full. Its report is slow to make.
            "crash-log-enabled no".to_owned(),
            format!("repl-diskless-sync {}", self.diskless.0),
            format!("repl-diskless-load {}", self.diskless.1),
        ];
        lines.push(match self.persistence {
            Persistence::None => "save \"\"".to_owned(),
            Persistence::Snapshots => "save 3600 1".to_owned(),
            Persistence::Aof(policy) => format!("save \"\"\nappendonly yes\nappendfsync {policy}"),
        });
        if self.has_brief_backlog {
            lines.push("repl-backlog-size 16kb\nrepl-backlog-ttl 1".to_owned());
        }
        lines.join("\n")
    }
}
