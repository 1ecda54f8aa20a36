//! Dialling other nodes.

mod dialler;
mod outgoing;
mod rotation;

use config::Config;

pub(crate) use self::dialler::Dialler;
pub(crate) use self::outgoing::Outgoing;
pub(crate) use self::rotation::Rotation;

/// The port that stands for this process in reports.
pub(crate) fn main_port(config: &Config) -> u16 {
    if config.port == 0 { config.tls_port } else { config.port }
}
