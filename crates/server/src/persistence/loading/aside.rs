//! Keeping data that may be about to be lost to another history.
//!
//! Files that never change are linked, which takes neither time nor space. Before a full sync, the data is also
//! saved from memory, unless the AOF has it all. A server can be started on the folder as it is.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use config::Durability;
use log::warn;
use persistence::aof::Location;
use persistence::file::{TempFile, context, sync_folder_of};
use platform::channel::Sender;
use platform::fs::{self, File};

use crate::disk::{Budget, Role, SetAside, aof_location, snapshot_path};
use crate::persistence::Ctx;
use crate::persistence::job::{self, Keys, Purpose};
use crate::persistence::saving::drops_sync_files;
use crate::persistence::snapshot::{Encoding, Feed};

const NO_ROOM: &str = "the disk, or set-aside-limit, leaves no room";

struct Plan {
    budget: Budget,
    role: Role,
    reason: &'static str,
    rdb: Option<PathBuf>,
    rdb_name: PathBuf,
    /// `None` unless it has all the data.
    aof: Option<Location>,
}

impl Ctx<'_> {
    /// For a primary that has been found stale, since a backup that was restored on purpose looks
    /// the same.
    pub fn set_files_aside(&mut self) {
        let reason = "they lack writes that a replica has, but may be a backup";
        let Some(plan) = Plan::new(self, Role::Primary, reason) else { return };
        let work = move || plan.carry_out(|_, _| Ok(())).unwrap_or_else(report_failure);
        self.persistence.load_queue.run("set-aside", work).unwrap_or_else(report_failure);
    }
}

/// `lineage` is what the new data states. The loader goes on once `proceed` is told. As in the peers,
/// a disk that has no room for the old data does not keep a replica from following.
pub(super) fn keep_what_is_lacking(ctx: &mut Ctx<'_>, lineage: Option<&str>, proceed: Sender<()>) {
    // A save of the old data must not outlast the load, and replace the new file.
    job::cancel_if(ctx, |_| true);
    let Some(plan) = plan_for_sync(ctx, lineage) else {
        let _unless_cancelled = proceed.send(());
        return;
    };
    let encoding = plan.aof.is_none().then(|| job::encoding(ctx));
    let keys = if encoding.is_some() { Keys::Included } else { Keys::LeftOut };
    let work = move |feed: &Feed| {
        let kept = plan.carry_out(|folder, rdb| match &encoding {
            Some(encoding) => save_memory(folder, rdb, encoding, feed),
            None => Ok(()),
        });
        feed.control.check()?;
        kept.unwrap_or_else(report_failure);
        let _unless_cancelled = proceed.send(());
        Ok(None)
    };
    job::begin(ctx, Purpose::SetAside, keys, work).unwrap_or_else(report_failure);
}

fn plan_for_sync(ctx: &Ctx<'_>, lineage: Option<&str>) -> Option<Plan> {
    if !super::has_data(ctx) {
        return None;
    }
    let own = ctx.replication.provenance(ctx.store.changes());
    if !ctx.replication.incoming_lineage(lineage).includes(&own.lineage) {
        // What a quorum has acknowledged is on a majority, so no server's copy is the only one,
        // unless the group has gone on without its majority.
        let is_only_copy = match ctx.config.durability {
            Durability::Async => own.is_own,
            Durability::Quorum => ctx.replication.is_overruled(),
        };
        let role = if is_only_copy { Role::Primary } else { Role::Replica };
        return Plan::new(
            ctx,
            role,
            "a full sync replaces them, and may lack some of their writes",
        );
    }
    // Every primary that returns after a failover comes here, so these must not pile up.
    let reason = "a full sync replaces them with later data, but they may be a backup";
    ctx.replication.may_hold_backup().then(|| Plan::new(ctx, Role::Replica, reason))?
}

fn report_failure(error: io::Error) {
    warn!("Can't set aside all of this server's data: {error}");
}

impl Plan {
    fn new(ctx: &Ctx<'_>, role: Role, reason: &'static str) -> Option<Self> {
        let budget = ctx.disk.budget();
        if !budget.sets_aside() || drops_sync_files(ctx.config) {
            warn!("The settings keep no copy of this server's keys, although {reason}");
            return None;
        }
        let rdb = snapshot_path(ctx.config);
        Some(Self {
            budget,
            role,
            reason,
            rdb_name: rdb
                .as_deref()
                .and_then(Path::file_name)
                .unwrap_or("dump.rdb".as_ref())
                .into(),
            rdb,
            aof: ctx.persistence.aof.is_complete().then(|| aof_location(ctx.config)),
        })
    }

    /// `save` is given the folder, and the place of the snapshot in it.
    fn carry_out(&self, save: impl FnOnce(&SetAside, &Path) -> io::Result<()>) -> io::Result<()> {
        let folder = self.budget.set_aside(self.role)?;
        let rdb = folder.path().join(&self.rdb_name);
        let kept_rdb = self.rdb.as_ref().map_or(Ok(()), |file| keep_file(&folder, file, &rdb));
        let kept_aof = self.aof.as_ref().map_or(Ok(()), |location| keep_aof(&folder, location));
        let saved = save(&folder, &rdb);
        if !fs::read_dir(folder.path())?.is_empty() {
            sync_folder_of(&rdb)?;
            self.announce(&folder);
        }
        kept_rdb.and(kept_aof).and(saved)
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
        warn!("Set aside this server's keys in {shown:?}: {}", self.reason);
        warn!("To read them, run: regent-server --port 7777 --dir {shown:?} {flags}");
        warn!(
            "To make them the group's data, stop the primary, put those files in place of its own, \
             and at once run there: regent-server CONFIG-FILE --replica-sync-guard no {flags}"
        );
    }
}

/// The file that was there may be an operator's backup, so it stays too.
fn save_memory(folder: &SetAside, rdb: &Path, encoding: &Encoding, feed: &Feed) -> io::Result<()> {
    if !folder.has_room(encoding.header.used_memory as u64) {
        return Err(io::Error::other(format!("{NO_ROOM} to save it from memory")));
    }
    let temp = TempFile::create(rdb.with_added_extension("temp"))?.sync_as_written(true);
    let temp = encoding.write(feed, temp)?;
    if fs::exists(rdb) {
        fs::rename(rdb, rdb.with_added_extension("last-saved"))?;
    }
    temp.install(rdb)
}

fn keep_aof(folder: &SetAside, location: &Location) -> io::Result<()> {
    let from = location.dir.join(&location.folder_name);
    let to = folder.path().join(&location.folder_name);
    fs::create_dir(&to).map_err(|error| context("create", &to, error))?;
    for entry in fs::read_dir(&from).map_err(|error| context("list", &from, error))? {
        let name = entry.name;
        // The folder may also hold other servers' files.
        if name.as_encoded_bytes().starts_with(location.stem.as_encoded_bytes()) {
            let file = from.join(&name);
            let kept = to.join(&name);
            // This server appends to an increment, and so would one that is started on the folder.
            // A shared one is better than none, if there is no room.
            let is_increment = name.as_encoded_bytes().ends_with(b".incr.aof");
            if !is_increment || copy_file(folder, &file, &kept).is_err() {
                keep_file(folder, &file, &kept)?;
            }
        }
    }
    sync_folder_of(&to.join(&location.stem))
}

/// A file that is mounted, or on a file system without links, is copied. One that is missing is no loss.
fn keep_file(folder: &SetAside, from: &Path, to: &Path) -> io::Result<()> {
    let from = match fs::canonicalize(from) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    fs::hard_link(&from, to).or_else(|_| copy_file(folder, &from, to))
}

fn copy_file(folder: &SetAside, from: &Path, to: &Path) -> io::Result<()> {
    let source = File::open(from).map_err(|error| context("open", from, error))?;
    let len = source.metadata()?.len;
    if !folder.has_room(len) {
        return Err(io::Error::other(format!("{NO_ROOM} to copy {from:?}")));
    }
    let mut copy = TempFile::create(to.with_added_extension("temp"))?;
    io::copy(&mut source.take(len), &mut copy)?;
    copy.install(to)
}
