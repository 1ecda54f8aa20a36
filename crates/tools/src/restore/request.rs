//! The command line of `--restore`.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use crate::options;
use crate::text::Patterns;
use crate::time::Moment;

pub struct Request {
    pub source: PathBuf,
    pub address: String,
    pub until: Option<Moment>,
    pub db: Option<u32>,
    pub into_db: Option<u32>,
    pub only_missing: bool,
    pub is_dry_run: bool,
    pub is_confirmed: bool,
    pub work_dir: PathBuf,
    matched: Patterns,
    excluded: Patterns,
}

/// The keys that a restore needs for itself begin with this.
pub const OWN_PREFIX: &str = "regent-restore:";

/// One that no other run has.
pub fn new_own_key() -> Vec<u8> {
    format!("{OWN_PREFIX}{:016x}", fastrand::u64(..)).into_bytes()
}

pub fn command() -> Command {
    let option = |name, value, help| Arg::new(name).long(name).value_name(value).help(help);
    let flag = |name, help| Arg::new(name).long(name).help(help).action(ArgAction::SetTrue);
    let db = |name, help| option(name, "N", help).value_parser(value_parser!(u32));
    Command::new("regent-server --restore")
        .about("Brings keys back into a running primary. It prints its plan first, and asks")
        .after_help(
            "It deletes nothing, and saves what it overwrites. If it stops, run it again in the \
             same folder.",
        )
        .no_binary_name(true)
        .arg(
            Arg::new("SOURCE")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("A snapshot, an AOF or its manifest, or a data folder with its history"),
        )
        .arg(Arg::new("ADDRESS").required(true).help("HOST:PORT of the primary"))
        .arg(
            option("until", "TIME", "The moment to restore: 2026-01-31T14:05:00Z, or 10m for ago")
                .value_parser(Moment::parse),
        )
        .arg(Patterns::option("match", "Only these keys. It may be repeated"))
        .arg(Patterns::option("exclude", "Not these keys. It may be repeated"))
        .arg(db("db", "Only this database of the source"))
        .arg(db("into-db", "Put the keys into this database, to look at them first"))
        .arg(flag("only-missing", "Overwrite nothing"))
        .arg(flag("dry-run", "Print the plan, and change nothing"))
        .arg(flag("yes", "Do not ask"))
        .arg(
            option("work-dir", "FOLDER", "Where the journal and the overwritten keys go")
                .value_parser(value_parser!(PathBuf))
                .default_value("."),
        )
        .args(options::for_connecting("10000"))
}

impl Request {
    pub fn of(matches: &ArgMatches) -> Self {
        let path = |name| matches.get_one::<PathBuf>(name).expect("it has a value").clone();
        Self {
            source: path("SOURCE"),
            address: matches.get_one::<String>("ADDRESS").expect("it is required").clone(),
            until: matches.get_one("until").copied(),
            db: matches.get_one("db").copied(),
            into_db: matches.get_one("into-db").copied(),
            only_missing: matches.get_flag("only-missing"),
            is_dry_run: matches.get_flag("dry-run"),
            is_confirmed: matches.get_flag("yes"),
            work_dir: path("work-dir"),
            matched: Patterns::of(matches, "match"),
            excluded: Patterns::of(matches, "exclude"),
        }
    }

    pub fn wants_key(&self, key: &[u8]) -> bool {
        let is_matched = self.matched.is_empty() || self.matched.any_matches(key);
        is_matched && !self.excluded.any_matches(key) && !key.starts_with(OWN_PREFIX.as_bytes())
    }

    /// The same for two requests that choose the same keys in the same way.
    pub fn describe_choice(&self) -> String {
        format!("{:?} {:?} {:?}", self.matched, self.excluded, self.db)
    }

    /// Libraries belong to no database, so a look at the keys in a spare one must leave them alone.
    pub fn wants_libraries(&self) -> bool {
        self.matched.is_empty() && self.excluded.is_empty() && self.into_db.is_none()
    }
}
