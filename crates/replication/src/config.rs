//! The settings that replication reads.

use std::time::Duration;

use crate::SyncGuard;

/// The defaults are those of the settings named here.
#[derive(Debug, Clone)]
pub struct Config {
    /// `repl-backlog-size`
    pub backlog_bytes: u64,
    /// `repl-backlog-ttl`: how long a primary without replicas keeps its backlog.
    pub backlog_ttl: Option<Duration>,
    /// `repl-timeout`
    pub timeout: Duration,
    /// `repl-ping-replica-period`
    pub ping_period: Duration,
    /// `repl-diskless-sync`
    pub diskless_sync: bool,
    /// `repl-diskless-sync-delay`: how long a streamed snapshot waits for more replicas.
    pub sync_delay: Duration,
    /// `repl-diskless-sync-max-replicas`: this many end that wait. Zero means that none do.
    pub sync_max_replicas: usize,
    /// `client-output-buffer-limit replica`
    pub output_limit: OutputLimit,
    /// `repl-overflow-limit`: the most disk that the stream may take during full syncs.
    pub overflow_bytes: u64,
    /// `min-replicas-to-write`
    pub min_replicas: usize,
    /// `min-replicas-max-lag`
    pub min_replicas_max_lag: Duration,
    /// `masteruser` and `masterauth`
    pub credentials: Option<Credentials>,
    /// `replica-announce-ip`
    pub announced_host: Option<String>,
    /// `replica-announce-port`, or else the port that this server listens on.
    pub announced_port: u16,
    /// `replica-priority`
    pub priority: u32,
    /// `replica-sync-guard`
    pub guard: SyncGuard,
    /// `quorum-timeout`
    pub quorum_timeout: Duration,
    /// `appendonly yes` with `appendfsync always`
    pub syncs_every_write: bool,
}

/// What only `durability quorum` reads.
#[derive(Debug, Clone, Copy)]
pub struct QuorumConfig {
    /// `quorum-voters`
    pub voters: usize,
    /// `quorum-auto-recovery`
    pub recovers: bool,
}

/// What a `group` line decides of this server's part in the quorum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Participation {
    /// It is not listed, and so is to stay a learner.
    pub is_reader: bool,
    /// The members dial it by its entry, and by no other name.
    pub is_listed: bool,
    pub founding: FoundingRule,
}

/// When a primary that belongs to no quorum founds one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum FoundingRule {
    /// Once the Sentinels have had a moment to tell it of an older one.
    #[default]
    AfterWaiting,
    /// With its first replicas, since it is known that there is no older one.
    AtOnce,
    Never,
}

/// How much of the stream may wait in memory for one replica. A size of zero sets no limit.
#[derive(Debug, Clone, Copy)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    /// How long a replica may stay over the soft limit.
    pub soft_duration: Duration,
}

#[derive(Debug, Clone)]
pub struct Credentials {
    pub user: Option<Vec<u8>>,
    pub password: Vec<u8>,
}

impl Config {
    /// The backlog is kept anyway, so a limit below its size would drop replicas and free nothing.
    pub(crate) fn hard_limit_bytes(&self) -> Option<u64> {
        self.at_least_the_backlog(self.output_limit.hard_bytes)
    }

    pub(crate) fn soft_limit_bytes(&self) -> Option<u64> {
        self.at_least_the_backlog(self.output_limit.soft_bytes)
    }

    /// The lower of the two limits: a replica that lags less is never dropped for it.
    pub(crate) fn safe_lag_bytes(&self) -> Option<u64> {
        self.hard_limit_bytes().into_iter().chain(self.soft_limit_bytes()).min()
    }

    fn at_least_the_backlog(&self, limit_bytes: u64) -> Option<u64> {
        (limit_bytes > 0).then(|| limit_bytes.max(self.backlog_bytes))
    }
}

impl Default for Config {
    fn default() -> Config {
        Config {
            backlog_bytes: 1 << 20,
            backlog_ttl: Some(Duration::from_secs(3600)),
            timeout: Duration::from_secs(60),
            ping_period: Duration::from_secs(10),
            diskless_sync: true,
            sync_delay: Duration::from_secs(5),
            sync_max_replicas: 0,
            output_limit: OutputLimit {
                hard_bytes: 256 << 20,
                soft_bytes: 64 << 20,
                soft_duration: Duration::from_secs(60),
            },
            overflow_bytes: 4 << 30,
            min_replicas: 0,
            min_replicas_max_lag: Duration::from_secs(10),
            credentials: None,
            announced_host: None,
            announced_port: 6379,
            priority: 100,
            guard: SyncGuard::Auto,
            quorum_timeout: Duration::from_secs(2),
            syncs_every_write: false,
        }
    }
}

impl Default for QuorumConfig {
    fn default() -> Self {
        Self { voters: 0, recovers: true }
    }
}
