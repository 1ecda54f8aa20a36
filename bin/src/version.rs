//! `--version` under a peer's name, where test rigs and installers parse it.

use server::{REDIS_VERSION, VERSION};

/// The line in the form of the peer that `name` belongs to, if it is a peer's.
///
/// Its version is the one whose commands Regent has, as in `INFO`. The zeros are how the peers say
/// that they know of no commit.
pub fn in_peers_form(name: &str) -> Option<String> {
    let peer = ["Redis", "Valkey", "Redict"]
        .into_iter()
        .find(|peer| name.starts_with(&peer.to_lowercase()))?;
    let program = if name.contains("-check-") { name.to_owned() } else { format!("{peer} server") };
    Some(format!(
        "{program} v={REDIS_VERSION} sha=00000000:0 malloc=jemalloc bits={} build=regent-{VERSION}",
        usize::BITS
    ))
}
