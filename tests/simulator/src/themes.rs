//! Faults, habits and settings that bear on one part of the product.
//!
//! Three given faults out of forty seldom meet in one seed. So half of the seeds draw from one theme.

use crate::faults::Fault::{self, *};
use crate::workload::Habit::{self, *};

pub struct Theme {
    pub faults: &'static [Fault],
    pub habits: &'static [Habit],
    pub settings: &'static [&'static str],
}

pub const THEMES: &[Theme] = &[
    // Lost and old files
    Theme {
        faults: &[Outage, Crash, EmptyFolder, OldBackup, RestoredBackup],
        habits: &[BorrowsName],
        settings: &[],
    },
    // Cold starts
    Theme { faults: &[Outage, ColdStart], habits: &[BorrowsName], settings: &[] },
    // Elections
    Theme {
        faults: &[Crash, PowerLoss, Partition, OneWayPartition, SlowLink],
        habits: &[],
        settings: &[],
    },
    // Writes that are not safe yet
    Theme {
        faults: &[Isolation, Fade, Crash, DiskStall],
        habits: &[AppendsWhileTracking, RunsCode, Glimpses],
        settings: &["repl-diskless-sync-delay 1"],
    },
    // Planned changes of primary
    Theme {
        faults: &[CopiedConfig, Handover, SentinelFailover, Pause],
        habits: &[FillsCache],
        settings: &[],
    },
    // Disks that fail
    Theme {
        faults: &[DiskFull, DiskErrors, DiskReadOnly, AofToggle, Restart],
        habits: &[WatchesQueues],
        settings: &[],
    },
    // Slow replicas
    Theme {
        faults: &[FalseReplica, DiskShort, WriteBurst, EmptyFolder],
        habits: &[WatchesQueues, FillsCache],
        settings: &["client-output-buffer-limit replica 256kb 0 0", "rdbcompression no"],
    },
    // Slow saves
    Theme {
        faults: &[Save, AofToggle, FalseReplica, RenamedFolder],
        habits: &[OverwritesStore, RenewsLeases],
        settings: &["rdb-key-save-delay 20000", "appendfsync always"],
    },
    // Members that come and go
    Theme {
        faults: &[RollingUpdate, Replacement, NewClone, EmptyFolder, Partition, Crash],
        habits: &[],
        settings: &[],
    },
    // Votes that must not count
    Theme {
        faults: &[RepairedAof, Outage, ColdStart, Isolation, StrayGrant, ClonedFolder],
        habits: &[],
        settings: &[],
    },
    // Heavy load
    Theme { faults: &[Crowd, WriteBurst, Save], habits: &[OverwritesStore], settings: &[] },
];

/// One more theme, for servers with a `group` line.
pub const MEMBERSHIP: Theme = Theme {
    faults: &[AllButOneWiped, Replacement, RollingUpdate, EmptyFolder, SentinelWipe, Isolation],
    habits: &[],
    settings: &[],
};

/// Another, in which no client of `primary-port` may be interrupted.
pub const MAINTENANCE: Theme = Theme {
    faults: &[Handover, SentinelFailover, SentinelFailovers, Restart, RollingUpdate],
    habits: &[],
    settings: &[],
};

/// The faults that need no primary, and so can meet a group that is being founded.
pub const FOUNDING: &[Fault] = &[
    Partition,
    OneWayPartition,
    Isolation,
    ConnectionReset,
    SlowLink,
    NamesHang,
    Pause,
    DiskFull,
    DiskStall,
    DiskErrors,
    Restart,
    Crash,
    PowerLoss,
    EmptyFolder,
    ColdStart,
];
