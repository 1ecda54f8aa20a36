//! `--backup`: a verified snapshot of any running server, taken as a replica would take it.

mod commit;
mod transfer;

use std::error::Error;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufReader, IsTerminal, Seek, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Arg, Command, value_parser};
use keyspace::{Limits, UsagePolicy};
use persistence::file::sync_folder_of;
use persistence::rdb::{self, LoadOptions};

pub use self::transfer::copy_snapshot;
use crate::dial::{Dialler, Fields};
use crate::progress::Progress;
use crate::text::{self, cannot, megabytes};
use crate::{options, time, unnamed};

/// A failover spoils the try that it meets. To meet one in each is more than bad luck.
const TRIES: usize = 3;
const BUFFER_LEN: usize = 256 * 1024;

pub fn run(arguments: &[OsString]) -> Result<ExitCode, Box<dyn Error>> {
    let matches = command().get_matches_from(arguments);
    let address: &String = matches.get_one("ADDRESS").expect("it is required");
    let path: &PathBuf = matches.get_one("FILE").expect("it is required");
    let dialler = options::dialler(&matches)?;
    let mut output = Output::create(path)?;
    let info = take(&dialler, address, output.file())
        .map_err(|error| format!("Can't back up {address}: {error}"))?;
    let (key_count, bytes) = verify(output.file())
        .map_err(|error| format!("The snapshot of {address} is damaged: {error}"))?;
    let place = output.deliver(path)?;
    eprintln!(
        "Backed up {} ({}) from {} at {address} to {place}.",
        text::keys(key_count),
        megabytes(bytes),
        info.software()
    );
    if info.text("master_link_status") == "down" {
        eprintln!("Warning: it is a replica that has lost its primary, so its data may be old.");
    }
    let tell = || dialler.dial(address)?.call(&["REPLCONF", wire::BACKUP_DONE]);
    if info.0.contains_key("last_backup_time")
        && let Err(error) = tell()
    {
        eprintln!("Warning: its INFO will not show this backup: {error}");
    }
    Ok(ExitCode::SUCCESS)
}

fn command() -> Command {
    Command::new("regent-server --backup")
        .about("Takes a snapshot of a running server, verifies it, and puts it in place")
        .after_help("If it fails, FILE is left as it was, and the exit code is 1.")
        .no_binary_name(true)
        .arg(Arg::new("ADDRESS").required(true).help("HOST:PORT of a primary or a replica"))
        .arg(
            Arg::new("FILE")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("The snapshot to write, or - for standard output"),
        )
        .args(options::for_connecting("60000"))
}

/// Where the snapshot waits until it is verified.
enum Output {
    File(File),
    Stdout(File),
}

impl Output {
    fn create(path: &Path) -> Result<Self, String> {
        if path == "-" {
            if io::stdout().is_terminal() {
                return Err("Standard output is a terminal. Give a file, or a pipe".into());
            }
            let refusal = |error| cannot("create a file in", &std::env::temp_dir(), error);
            return tempfile::tempfile().map(Self::Stdout).map_err(refusal);
        }
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return Err(cannot("replace", path, "it is not a plain file"));
        }
        let folder = unnamed::folder_of(path);
        let temp = unnamed::create_in(folder);
        temp.map(Self::File).map_err(|error| cannot("create a file in", folder, error.kind()))
    }

    fn file(&mut self) -> &mut File {
        match self {
            Self::File(file) | Self::Stdout(file) => file,
        }
    }

    /// Returns the name of the place.
    fn deliver(self, path: &Path) -> Result<String, String> {
        let (place, outcome) = match self {
            Self::File(temp) => (text::path(path), install(temp, path)),
            Self::Stdout(file) => ("standard output".into(), print(file)),
        };
        outcome.map_err(|error| format!("Can't write {place}: {error}"))?;
        Ok(place)
    }
}

fn install(temp: File, path: &Path) -> io::Result<()> {
    unnamed::name_in(unnamed::folder_of(path), "temp-backup-", &temp)?.persist(path)?;
    sync_folder_of(path)
}

fn print(mut file: File) -> io::Result<()> {
    file.rewind()?;
    io::copy(&mut file, &mut io::stdout())?;
    io::stdout().flush()
}

/// Fills the file with a snapshot that has no write which could still be lost. Returns the `INFO`.
fn take(dialler: &Dialler, address: &str, file: &mut File) -> io::Result<Fields> {
    for _ in 0..TRIES {
        let mut connection = dialler.dial(address)?;
        let info = connection.info()?;
        if info.is_sentinel() {
            return Err(io::Error::other("it is a Sentinel. Give the address of a server"));
        }
        // A server that refuses either still sends a snapshot.
        for option in [["capa", "eof"], ["rdb-only", "1"]] {
            let _optional = connection.call(&["REPLCONF", option[0], option[1]]);
        }
        file.set_len(0)?;
        file.rewind()?;
        let mut progress = Progress::start();
        let mut answer =
            BufReader::with_capacity(BUFFER_LEN, connection.into_answer_to(&["SYNC"])?);
        copy_snapshot(&mut answer, file, |bytes| {
            progress.show(|| format!("Received {}", megabytes(bytes)));
        })?;
        drop(answer);
        if commit::is_safe(dialler, address, &info)? {
            return Ok(info);
        }
    }
    Err(io::Error::other(format!("its group has failed over during each of {TRIES} tries")))
}

/// Returns the number of keys, and of bytes.
fn verify(file: &mut File) -> Result<(usize, u64), Box<dyn Error>> {
    let options = LoadOptions {
        databases: usize::MAX,
        limits: Limits::default(),
        usage_policy: UsagePolicy::Recency,
        now: time::now(),
        drop_expired: false,
        forgives_checksum: false,
        spawn: None,
    };
    let mut key_count = 0;
    file.rewind()?;
    rdb::verify(&*file, &options, || {
        key_count += 1;
        ControlFlow::Continue(())
    })?;
    Ok((key_count, file.metadata()?.len()))
}
