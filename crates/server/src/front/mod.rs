//! The side that faces clients: who is connected, and what each has asked to be told or to wait for.
//!
//! Nothing here touches the data, the files or the other nodes.

pub(crate) mod access;
pub(crate) mod blocking;
pub(crate) mod client;
pub(crate) mod connection;
pub(crate) mod delays;
pub(crate) mod durations;
pub(crate) mod latency;
pub(crate) mod listeners;
pub(crate) mod observation;
pub(crate) mod offload;
pub(crate) mod pause;
pub(crate) mod pubsub;
pub(crate) mod stats;
pub(crate) mod tracking;
pub(crate) mod transaction;
pub(crate) mod waits;

use config::Loaded;

use self::access::Access;
use self::blocking::Blocked;
use self::client::{Clients, Spares};
use self::delays::Delays;
use self::latency::Latency;
use self::listeners::Listeners;
use self::observation::Observation;
use self::offload::Offload;
use self::pause::Pauses;
use self::pubsub::PubSub;
use self::stats::Stats;
use self::tracking::Tracking;
use self::transaction::Watches;
use crate::process::{Process, StartError};

/// Most of these keep something about a client, so describing, bounding or closing one takes them
/// together. What needs only one or two is passed only those.
pub(crate) struct Front {
    pub listeners: Listeners,
    pub clients: Clients,
    pub spare_replies: Spares,
    pub access: Access,
    pub pubsub: PubSub,
    pub watches: Watches,
    pub tracking: Tracking,
    pub blocked: Blocked,
    pub pauses: Pauses,
    pub offload: Offload,
    pub observation: Observation,
    pub latency: Latency,
    pub delays: Delays,
    pub stats: Stats,
}

impl Front {
    pub fn new(loaded: &Loaded, process: &Process) -> Result<Self, StartError> {
        Ok(Self {
            listeners: Listeners::default(),
            clients: Clients::default(),
            spare_replies: Spares::default(),
            access: Access::new(loaded, process.commands)?,
            pubsub: PubSub::default(),
            watches: Watches::default(),
            tracking: Tracking::default(),
            blocked: Blocked::default(),
            pauses: Pauses::default(),
            offload: Offload::new(process.event_loop.handle().waker())?,
            observation: Observation::default(),
            latency: Latency::default(),
            delays: Delays::default(),
            stats: Stats::new(process.commands.len()),
        })
    }
}
