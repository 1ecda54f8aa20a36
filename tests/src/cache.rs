//! A cache at its limit, and the load that keeps it there.

use std::ops::Range;

use crate::{Client, Launch, Node, Reply};

pub const MB: i64 = 1 << 20;
pub const LIMIT: i64 = 40 * MB;
/// With the smallest allowance: the encoder's backlog, the spool, the chunks for a replica, and
/// what one turn can add.
pub const MAX_TRANSIT: i64 = 20 * MB;

/// Compression is off, so that values take the same room everywhere.
pub fn cache(policy: &str) -> Launch {
    Node::primary()
        .set("maxmemory", LIMIT)
        .set("maxmemory-policy", policy)
        .set("rdbcompression", "no")
        .set("repl-diskless-sync-delay", 0)
}

/// Writes strings that expire, so that every policy may take them. Returns how many were refused.
pub fn put(client: &mut Client, names: Range<i64>, len: usize) -> usize {
    let value = (names.start % 10).to_string().repeat(len);
    let request =
        |name| ["SET".into(), format!("key:{name}"), value.clone(), "EX".into(), "9999".into()];
    let replies = client.pipeline(names.map(request));
    replies.iter().filter(|reply| reply.is_error_with("OOM")).count()
}

/// Writes new keys of one size, a megabyte at a time.
pub struct Churn {
    client: Client,
    written: i64,
    len: usize,
}

impl Churn {
    /// Returns once the cache is full.
    pub fn fill(node: &Node, len: usize) -> Self {
        let mut churn = Self { client: node.client(), written: 0, len };
        while node.info().int("evicted_keys") == 0 {
            churn.step();
        }
        churn
    }

    pub fn step(&mut self) {
        let end = self.written + (MB / (self.len as i64 + 60)).max(1);
        assert_eq!(put(&mut self.client, self.written..end, self.len), 0);
        self.written = end;
    }

    /// Writes one and a half times the limit. The cache must stay full, and no fuller.
    #[track_caller]
    pub fn check_steady(&mut self, node: &Node, max_transit: i64) {
        let before = self.client.int("DBSIZE");
        for _ in 0..3 * LIMIT / MB / 2 {
            self.step();
            let keys = self.client.int("DBSIZE");
            assert!(keys >= before * 93 / 100, "{keys} of {before} keys are left");
            assert!(keys <= before * 115 / 100, "{keys} keys, where {before} filled it");
            let transit = node.info().int("mem_in_transit");
            assert!(transit <= max_transit, "{transit} bytes are in transit");
        }
    }
}

pub fn begin_stalled(node: &Node, command: &str) {
    node.check(&format!("CONFIG SET rdb-key-save-delay 100000000\n{command}"));
}

pub fn finish_stalled(node: &Node) {
    node.check("CONFIG SET rdb-key-save-delay 0");
    node.wait_until_saved();
}

pub fn wait_until_nothing_is_in_transit(node: &Node) {
    node.wait_for_info("mem_in_transit", 0);
    node.wait_for_info("disk_scratch_bytes", 0);
}
