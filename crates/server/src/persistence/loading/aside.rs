//! Keeping the data that a full sync is about to replace, if the new data may lack any of its writes.
//!
//! The files are linked, which takes neither time nor space. Unless the AOF has all the data, that
//! is also saved from memory. A server can be started on the folder as it is.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use config::Durability;
use crossbeam_channel::Sender;
use log::warn;
use persistence::aof::Location;
use persistence::file::{TempFile, context, sync_folder_of};

use crate::disk::{Budget, Role, SetAside};
use crate::persistence::job::{self, Purpose};
use crate::persistence::saving::drops_sync_files;
use crate::persistence::snapshot::{Encoding, Feed};
use crate::persistence::{Ctx, aof};

struct Plan {
    budget: Budget,
    role: Role,
    rdb: PathBuf,
    rdb_name: PathBuf,
    /// `None` if the data is to be saved from memory.
    aof: Option<Location>,
    encoding: Encoding,
}

/// `lineage` is what the new data states. The loader goes on once `proceed` is told. As in the peers,
/// a disk that has no room for the old data does not keep a replica from following.
pub(super) fn keep_what_is_lacking(ctx: &mut Ctx<'_>, lineage: Option<&str>, proceed: Sender<()>) {
    // A save of the old data must not outlast the load, and replace the new file.
    job::cancel_if(ctx, |_| true);
    let own = ctx.replication.provenance(ctx.store.changes());
    let is_kept = ctx.replication.incoming_lineage(lineage).includes(&own.lineage);
    if is_kept || !super::has_data(ctx) || !is_wanted(ctx) {
        let _unless_cancelled = proceed.send(());
        return;
    }
    // What a quorum has acknowledged is on a majority, so no server's copy is the only one.
    let is_only_copy = own.is_own && ctx.config.durability == Durability::Async;
    let plan = Plan {
        budget: ctx.disk.budget(),
        role: if is_only_copy { Role::Primary } else { Role::Replica },
        rdb: ctx.config.dir.join(&ctx.config.dbfilename),
        rdb_name: ctx.config.dbfilename.clone().into(),
        aof: ctx.persistence.aof.is_complete().then(|| aof::location(ctx.config)),
        encoding: job::encoding(ctx),
    };
    let saves_memory = plan.aof.is_none();
    let work = move |feed: &Feed| {
        if let Err(error) = plan.carry_out(feed) {
            feed.control.check()?;
            warn!("Can't set aside all the data that the full sync replaces: {error}");
        }
        let _unless_cancelled = proceed.send(());
        Ok(None)
    };
    if let Err(error) = job::begin(ctx, Purpose::SetAside, saves_memory, work) {
        warn!("Can't set aside the data that the full sync would replace: {error}");
    }
}

fn is_wanted(ctx: &Ctx<'_>) -> bool {
    let is_wanted = ctx.disk.budget().sets_aside() && !drops_sync_files(ctx.config);
    if !is_wanted {
        warn!(
            "The full sync replaces data of another history, and the settings keep no copy of it"
        );
    }
    is_wanted
}

impl Plan {
    fn carry_out(&self, feed: &Feed) -> io::Result<()> {
        let folder = self.budget.set_aside(self.role)?;
        let rdb = folder.path().join(&self.rdb_name);
        let kept_rdb = keep_file(&folder, &self.rdb, &rdb);
        let kept_rest = match &self.aof {
            Some(location) => keep_aof(&folder, location),
            None => self.save_memory(&folder, &rdb, feed),
        };
        if fs::read_dir(folder.path())?.next().is_some() {
            self.announce(&folder);
            sync_folder_of(&rdb)?;
        }
        kept_rdb.and(kept_rest)
    }

    /// The file that was there may be an operator's backup, so it stays too.
    fn save_memory(&self, folder: &SetAside, rdb: &Path, feed: &Feed) -> io::Result<()> {
        if !folder.has_room(self.encoding.header.used_memory as u64) {
            return Err(io::Error::other("there is no room to save it from memory"));
        }
        let temp = TempFile::create(rdb.with_added_extension("temp"))?.sync_as_written(true);
        let temp = self.encoding.write(feed, temp)?;
        if rdb.exists() {
            fs::rename(rdb, rdb.with_added_extension("last-saved"))?;
        }
        temp.install(rdb)
    }

    fn announce(&self, folder: &SetAside) {
        let flags = match &self.aof {
            Some(Location { folder_name, stem, .. }) => {
                format!(
                    "--appendonly yes --appenddirname {folder_name:?} --appendfilename {stem:?}"
                )
            }
            None => format!("--appendonly no --dbfilename {:?}", self.rdb_name),
        };
        let shown = folder.shown();
        warn!(
            "Set aside this server's data in {shown:?}, since the full sync may lack some of its writes"
        );
        warn!("To read it, run: regent-server --port 7777 --dir {shown:?} {flags}");
        warn!(
            "To make it the group's data, stop the primary, put those files in place of its own, \
             and at once run there: regent-server CONFIG-FILE --replica-sync-guard no {flags}"
        );
    }
}

fn keep_aof(folder: &SetAside, location: &Location) -> io::Result<()> {
    let from = location.dir.join(&location.folder_name);
    let to = folder.path().join(&location.folder_name);
    fs::create_dir(&to).map_err(|error| context("create", &to, error))?;
    for entry in fs::read_dir(&from).map_err(|error| context("list", &from, error))? {
        let name = entry?.file_name();
        // The folder may also hold other servers' files.
        if name.as_encoded_bytes().starts_with(location.stem.as_encoded_bytes()) {
            keep_file(folder, &from.join(&name), &to.join(&name))?;
        }
    }
    sync_folder_of(&to.join(&location.stem))
}

/// A file that is mounted, or on a file system without links, is copied. One that is missing is no loss.
fn keep_file(folder: &SetAside, from: &Path, to: &Path) -> io::Result<()> {
    let from = match from.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    if fs::hard_link(&from, to).is_ok() {
        return Ok(());
    }
    let mut source = File::open(&from).map_err(|error| context("open", &from, error))?;
    if !folder.has_room(source.metadata()?.len()) {
        return Err(io::Error::other(format!("there is no room to copy {from:?}")));
    }
    let mut copy = TempFile::create(to.with_added_extension("temp"))?;
    io::copy(&mut source, &mut copy)?;
    copy.install(to)
}
