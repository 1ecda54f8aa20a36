//! Socket options that a connection can do without. None of them ever costs one.

use std::io;
use std::time::Duration;

use socket2::TcpKeepalive;

/// Linux refuses a longer wait before the first probe, or between two.
const MAX_KEEPALIVE: Duration = Duration::from_secs(32_767);
const PROBES: u32 = 3;

/// Takes the outcome of setting an option. A failure would recur for every connection, so it is
/// logged only at the verbose level.
pub(crate) fn prefer(option: &str, outcome: io::Result<()>) {
    if let Err(error) = outcome {
        log::debug!("Going on without the socket option {option}: {error}");
    }
}

/// Probes after this much silence, and gives up on the other end after twice as much.
pub(crate) fn keepalive(idle: Duration) -> TcpKeepalive {
    let idle = idle.min(MAX_KEEPALIVE);
    let interval = (idle / PROBES).max(Duration::from_secs(1));
    TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(PROBES)
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Socket, Type};

    use super::*;

    #[test]
    fn a_keepalive_beyond_the_kernels_limit_is_capped() {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        for (asked, granted) in [(1, 1), (300, 300), (40_000, 32_767), (u64::MAX, 32_767)] {
            socket.set_tcp_keepalive(&keepalive(Duration::from_secs(asked))).unwrap();
            assert_eq!(socket.tcp_keepalive_time().unwrap().as_secs(), granted);
        }
    }
}
