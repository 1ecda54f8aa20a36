//! Dialling other nodes.

mod dialler;
mod round;

use config::Config;

pub(crate) use self::dialler::Dialler;
pub(crate) use self::round::Round;

/// The port on which the other nodes of the group should reach this one.
pub(crate) fn group_port(config: &Config) -> u16 {
    if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port }
}

/// The port that stands for this process in reports.
pub(crate) fn main_port(config: &Config) -> u16 {
    if config.port == 0 { config.tls_port } else { config.port }
}
