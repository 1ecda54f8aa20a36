//! Replies that come later than their requests.

use resp_codec::ReplyBuf;

use crate::{Epoch, Forecast, RunId};

/// A reply that has waited for the disk, or for other nodes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Ok,
    Count(usize),
    SaveFailed,
    Status(String),
    /// With its code.
    Error(String),
    Forecast(Forecast),
    Opinion {
        is_down: bool,
        leader: Option<RunId>,
        epoch: Epoch,
    },
}

pub(crate) const NO_SUCH_GROUP: &str = "ERR No such master with that name";

impl Answer {
    pub fn write(&self, reply: &mut ReplyBuf) {
        match self {
            Self::Ok => reply.ok(),
            Self::Count(count) => reply.count(*count),
            Self::SaveFailed => reply.error("ERR Failed to save config file. Check server logs."),
            Self::Status(text) => reply.simple(text),
            Self::Error(text) => reply.error(text),
            Self::Forecast(forecast) => forecast.write(reply),
            Self::Opinion { is_down, leader, epoch } => {
                reply.array(3);
                reply.integer((*is_down).into());
                reply.bulk(leader.as_ref().map_or("*", RunId::as_str));
                reply.integer(epoch.0.cast_signed());
            }
        }
    }
}
