//! The periods that `SENTINEL DEBUG` shows and changes.

/// The defaults are those of the peers, whose Sentinels rely on some of them in a mixed group.
#[derive(Debug, Clone)]
pub(crate) struct Timing {
    pub info_ms: u64,
    pub ping_ms: u64,
    pub ask_ms: u64,
    pub publish_ms: u64,
    pub default_down_after_ms: u64,
    pub default_failover_timeout_ms: u64,
    pub tilt_trigger_ms: u64,
    pub tilt_ms: u64,
    pub replica_reconf_timeout_ms: u64,
    pub min_link_reconnect_ms: u64,
    pub election_timeout_ms: u64,
    pub script_max_runtime_ms: u64,
    pub script_retry_delay_ms: u64,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            info_ms: 10_000,
            ping_ms: 1_000,
            ask_ms: 1_000,
            publish_ms: 2_000,
            default_down_after_ms: 30_000,
            default_failover_timeout_ms: 180_000,
            tilt_trigger_ms: 2_000,
            tilt_ms: 30_000,
            replica_reconf_timeout_ms: 10_000,
            min_link_reconnect_ms: 15_000,
            election_timeout_ms: 10_000,
            script_max_runtime_ms: 60_000,
            script_retry_delay_ms: 30_000,
        }
    }
}

impl Timing {
    /// Each period under its name, in the order of the reply.
    pub fn periods(&mut self) -> [(&'static str, &mut u64); 13] {
        [
            ("INFO-PERIOD", &mut self.info_ms),
            ("PING-PERIOD", &mut self.ping_ms),
            ("ASK-PERIOD", &mut self.ask_ms),
            ("PUBLISH-PERIOD", &mut self.publish_ms),
            ("DEFAULT-DOWN-AFTER", &mut self.default_down_after_ms),
            ("DEFAULT-FAILOVER-TIMEOUT", &mut self.default_failover_timeout_ms),
            ("TILT-TRIGGER", &mut self.tilt_trigger_ms),
            ("TILT-PERIOD", &mut self.tilt_ms),
            ("SLAVE-RECONF-TIMEOUT", &mut self.replica_reconf_timeout_ms),
            ("MIN-LINK-RECONNECT-PERIOD", &mut self.min_link_reconnect_ms),
            ("ELECTION-TIMEOUT", &mut self.election_timeout_ms),
            ("SCRIPT-MAX-RUNTIME", &mut self.script_max_runtime_ms),
            ("SCRIPT-RETRY-DELAY", &mut self.script_retry_delay_ms),
        ]
    }

    /// The time in which so many hellos are sent.
    pub fn hellos_ms(&self, count: u64) -> u64 {
        self.publish_ms.saturating_mul(count)
    }
}
