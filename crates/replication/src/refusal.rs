//! Why a replication command is refused.

use crate::ReplId;

/// How [`Refusal::BlankPrimary`] begins. The primary's history follows.
pub(crate) const BLANK: &str = "BLANK ";

/// Displays as the text of the error reply, code included.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR value is out of range, value must between 0 and 1")]
    NotZeroOrOne,

    #[error("ERR Invalid master host")]
    InvalidHost,
    #[error("ERR Invalid master port")]
    InvalidPort,
    #[error("ERR A server can't be a replica of itself")]
    FollowingItself,
    #[error("ERR REPLICAOF not allowed while failing over.")]
    ReplicaOfDuringFailover,
    #[error("ERR Command is not valid when client is a replica.")]
    AskedByReplica,

    #[error("ERR Unrecognized REPLCONF option: {0}")]
    UnknownOption(String),
    #[error("ERR Unrecognized version format: {0}")]
    BadVersion(String),
    #[error("ERR Unsupported rdb-filter-only option: {0}")]
    UnknownFilter(String),
    #[error("ERR REPLCONF ip-address provided by replica instance is too long: {0} bytes")]
    AnnouncedHostTooLong(usize),
    #[error("ERR REPLCONF ip-address provided by replica instance is not an address or host name")]
    AnnouncedHostInvalid,

    #[error("ERR Filtered replica requires EOF capability")]
    FilterNeedsEof,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    SyncWhileLinkDown,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncDuringFailover,
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    TakeoverByPrimary,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    TakeoverOfOtherHistory,

    #[error("ERR No failover in progress.")]
    NoFailover,
    #[error("ERR FAILOVER already in progress.")]
    FailoverInProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    FailoverOnReplica,
    #[error("ERR FAILOVER requires connected replicas.")]
    FailoverWithoutReplicas,
    #[error("ERR FAILOVER timeout must be greater than 0")]
    FailoverTimeout,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    FailoverForce,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    FailoverTargetUnknown,
    #[error("ERR FAILOVER target replica is not online.")]
    FailoverTargetOffline,
    #[error("ERR FAILOVER with force could lose writes, which durability quorum forbids.")]
    FailoverForceWithQuorum,

    #[error("STALE This primary restarted without the data that a replica has")]
    StalePrimary,
    #[error("{BLANK}{0} is the history of a primary that started without data")]
    BlankPrimary(ReplId),
    #[error("ERR PSYNC FAILOVER has reached a server that lacks some of the writes.")]
    TakeoverWithoutData,
    #[error("ERR This server does not run with durability quorum")]
    QuorumOff,
    #[error(
        "ERR With durability quorum, only Regent's Sentinels can promote a server safely. QUORUM FORCE does it anyway, and can lose writes."
    )]
    PromotionWithoutElection,
    #[error("ERR This server can't lead: {0}")]
    NotElected(&'static str),
    #[error("ERR This server does not lead its group")]
    NotLeading,
    #[error("ERR This server is no member of that group")]
    OtherGroup,
    #[error("ERR Only a member that has logged in with the group's secret may ask for that")]
    NeedsSecret,
    #[error("ERR A later epoch has been promised")]
    EpochEnded,
    #[error("ERR No election of this group can have led to that epoch")]
    ImplausibleEpoch,
    #[error("ERR Too few of the other voters are connected to commit that. Bring one back first")]
    RemovalWithoutMajority,
    #[error("ERR No voter has that ID or address")]
    NoSuchVoter,
    #[error("ERR That voter is running, and would join again. Stop it first.")]
    VoterAttached,
    #[error("TRYAGAIN The last change of voters is not committed yet")]
    VotersChanging,
    #[error("ERR This server still hears a primary that serves")]
    PrimaryServes,
    #[error(
        "TRYAGAIN This primary waits a moment for word of an earlier group, before it founds one"
    )]
    FoundingSoon,
    #[error("TRYAGAIN With quorum-voters {0}, it takes a majority of that many to found the group")]
    TooFewFounders(usize),
    #[error(
        "ERR This primary is blank, and group {0} exists already. Its members elect a primary when they can. If their data is gone for good, run QUORUM FORCE here"
    )]
    GroupExists(ReplId),
    #[error("ERR This group has protocol level {0}. Upgrade the replica")]
    LevelTooLow(u32),
    #[error("TRYAGAIN Another process is connected with that ID, and may have ended")]
    IdInUse,
    #[error("CLONED Another running process has that ID")]
    Cloned,
    #[error("ERR This server leads its group. Run FAILOVER first")]
    StillLeading,
    #[error("ERR This server does not lead its group. Run that on its primary, {0}")]
    LeaderIsElsewhere(String),
    #[error(
        "ERR The group has a primary that serves, and it is this server. Nothing needs forcing"
    )]
    AlreadyServing,
    #[error("ERR {0}. QUORUM FORCE ANYWAY has this server lead regardless")]
    BetterServer(String),
}

pub(crate) fn integer(text: &[u8]) -> Result<i64, Refusal> {
    resp_codec::parse_i64(text).ok_or(Refusal::NotAnInteger)
}
