//! Making sure that a quorum has committed every write of a snapshot.

use std::io;

use crate::dial::{Dialler, Fields, in_scope_of};

/// Longer than any chain of replicas that is meant to be one.
const MAX_HOPS: usize = 16;

/// `before` is the server's `INFO` from before the snapshot. `false` means that a failover or a
/// restart has come between.
pub(super) fn is_safe(dialler: &Dialler, address: &str, before: &Fields) -> io::Result<bool> {
    if before.quorum().is_some() {
        return is_committed(dialler, address, before);
    }
    if before.text("role") != "slave" {
        return Ok(true);
    }
    // A replica that is no member applies each write as it arrives, and only its primary knows more.
    let after = dialler.dial(address)?.info()?;
    let mut has_quorum = follows_quorum(before) || follows_quorum(&after);
    let doubt = |cause: &dyn std::fmt::Display| {
        io::Error::other(format!(
            "it follows a quorum without being a member, so it may have writes that are not \
             committed, and {cause}. Back up a member instead"
        ))
    };
    let (primary, info) = match find_primary(dialler, address, &after, &mut has_quorum) {
        Ok(_) if !has_quorum => return Ok(true),
        Ok(found) => found,
        Err(error) if has_quorum => {
            return Err(doubt(&format!("its primary can't be asked: {error}")));
        }
        Err(error) => {
            eprintln!("Warning: can't ask its primary whether it has a quorum: {error}");
            return Ok(true);
        }
    };
    if !is_same(before, &after, &["run_id", "master_replid"]) {
        return Ok(false);
    }
    let is_ahead = after.number("master_repl_offset") > info.number("master_repl_offset");
    if !is_same(&after, &info, &["master_replid"]) || is_ahead {
        return Err(doubt(&format!("it is out of step with {primary}")));
    }
    is_committed(dialler, &primary, &info)
        .map_err(|error| doubt(&format!("as for its primary {primary}, {error}")))
}

/// Returns its address and its `INFO`. Sets `has_quorum` if any server on the way shows one.
fn find_primary(
    dialler: &Dialler,
    address: &str,
    replica: &Fields,
    has_quorum: &mut bool,
) -> io::Result<(String, Fields)> {
    let upstream_of = |address: &str, info: &Fields| {
        in_scope_of(address, info.address("master_host", "master_port"))
    };
    let mut address = upstream_of(address, replica);
    for _ in 0..MAX_HOPS {
        let info = dialler.dial(&address)?.info()?;
        *has_quorum |= follows_quorum(&info);
        if info.text("role") != "slave" {
            return Ok((address, info));
        }
        address = upstream_of(&address, &info);
    }
    Err(io::Error::other(format!("it is over {MAX_HOPS} replicas away")))
}

/// A member answers a read only once all that it has applied is committed. That covers the
/// snapshot, unless the member has restarted, or followed another primary, since `before`.
fn is_committed(dialler: &Dialler, address: &str, before: &Fields) -> io::Result<bool> {
    let mut connection = dialler.dial(address)?;
    connection.call(&["DBSIZE"]).map_err(|error| {
        io::Error::other(format!("it can't confirm that its writes are committed: {error}"))
    })?;
    Ok(is_same(before, &connection.info()?, &["run_id", "master_replid", "quorum_epoch"]))
}

fn follows_quorum(info: &Fields) -> bool {
    info.quorum().is_some() || info.number("repl_follows_quorum") == Some(1)
}

fn is_same(one: &Fields, other: &Fields, fields: &[&str]) -> bool {
    fields.iter().all(|field| one.text(field) == other.text(field))
}
