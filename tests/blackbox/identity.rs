//! Addresses that do not name the process, or the group, that they seem to.
