//! The container image's entry point. It takes what those of the peers' images take, without a shell.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

pub const NAME: &str = "regent-entrypoint";

/// Becomes the program that the arguments name, or the server if they begin with its own. So that is
/// process 1. It returns only if it fails.
pub fn run(mut arguments: Vec<OsString>) -> String {
    let is_for_server = arguments.first().is_none_or(|first| {
        let first = first.as_encoded_bytes();
        first.starts_with(b"-") || first.ends_with(b".conf")
    });
    let program = if is_for_server { "regent-server".into() } else { arguments.remove(0) };
    if program.as_encoded_bytes().ends_with(b"-server") {
        let extra = std::env::var("VALKEY_EXTRA_FLAGS").unwrap_or_default();
        arguments.extend(extra.split_whitespace().map(OsString::from));
    }
    let error = Command::new(&program).args(arguments).exec();
    match error.kind() {
        io::ErrorKind::NotFound => format!(
            "there is no program {program:?}. This image has no shell and no client. To start the server on a file, put regent-server before its name"
        ),
        _ => format!("can't run {program:?}: {error}"),
    }
}
