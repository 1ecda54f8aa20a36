//! The folders in `set-aside`, which keep data that another history has replaced.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use log::warn;
use persistence::file::{context, sync_folder_of};
use platform::fs::{self, File};

use super::Budget;
use super::room::Room;

/// What the server was when it held the data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It may have had the only copy, so only an operator deletes the folder.
    Primary,
    Replica,
}

/// A folder that is being filled. Nothing prunes it until this is dropped, which blocks. If it is
/// still empty then, it is removed.
pub(crate) struct SetAside {
    path: PathBuf,
    role: Role,
    budget: Budget,
    /// Locked, which also holds off another server that has the same `dir`.
    lock: File,
}

/// What is remembered from one pruning to the next.
#[derive(Default)]
pub(super) struct Pruner {
    /// The last one filled in this run. Its name sorts last unless the clock has been put back.
    newest: Option<PathBuf>,
    /// Those that could not be deleted, and that have been logged for it.
    stuck: Vec<PathBuf>,
    /// The log has told of this shortage, which only an operator can end.
    has_warned: bool,
}

/// A folder, as it was found.
struct Found {
    path: PathBuf,
    name: Name,
    bytes: u64,
}

/// `20260131T235959Z-replica`, with `-2` and so on after it for more in the same second.
struct Name {
    time: String,
    number: u32,
    role: Role,
}

const PARENT: &str = "set-aside";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";

/// Every survey examines them all, and a replica with little data may sync without end.
const MAX_REPLICA_FOLDERS: usize = 100;

impl Budget {
    /// Whether the settings allow it. This does not block.
    pub fn sets_aside(&self) -> bool {
        self.0.needs.lock().set_aside_limit_bytes > 0
    }

    /// Makes a new, empty folder, durably, however short the disk is: hard links take no room. An
    /// error says why not, in words fit for the log.
    pub fn set_aside(&self, role: Role) -> io::Result<SetAside> {
        if !self.sets_aside() {
            return Err(io::Error::other("set-aside-limit is 0"));
        }
        let parent = self.needs().dir.join(PARENT);
        let _housekeeping = self.0.housekeeping.lock();
        let found = list(&parent);
        let path = create(&parent, role, &found)?;
        let lock = File::open(&path).map_err(|error| context("open", &path, error))?;
        let _some_file_systems_have_no_locks = lock.lock();
        Ok(SetAside { path, role, budget: self.clone(), lock })
    }

    /// Deletes the folders that the limit, or the want of so many bytes more, has no place for.
    pub(super) fn prune(&self, wanted_bytes: u64) {
        self.prune_history(wanted_bytes);
        let needs = self.needs();
        let mut pruner = self.0.housekeeping.lock();
        let mut found = list(&needs.dir.join(PARENT));
        found.retain(|folder| folder.bytes > 0);
        if let Some(index) = found.iter().position(|it| Some(&it.path) == pruner.newest.as_ref()) {
            found[index..].rotate_left(1);
        }
        let mut count = found.len();
        let mut bytes: u64 = found.iter().map(|folder| folder.bytes).sum();
        let mut replica_count = found.iter().filter(|it| it.name.role == Role::Replica).count();
        for (index, folder) in found.iter().enumerate() {
            if folder.name.role == Role::Primary {
                continue;
            }
            let is_newest = index + 1 == found.len();
            let cause = if !is_newest && bytes > needs.set_aside_limit_bytes {
                format!("{bytes} bytes are set aside, more than set-aside-limit allows")
            } else if replica_count > MAX_REPLICA_FOLDERS {
                format!("only the last {MAX_REPLICA_FOLDERS} from a replica are kept")
            } else if let Some(room) = self.shortage(wanted_bytes) {
                room.to_string()
            } else {
                break;
            };
            if pruner.delete(folder, &cause) {
                count -= 1;
                replica_count -= 1;
                bytes -= folder.bytes;
            }
        }
        let shortage = self.shortage(0).filter(|_| count > replica_count);
        if let Some(room) = shortage.filter(|_| !pruner.has_warned) {
            warn!(
                "Files set aside from a primary take room that is needed: {room}. Move or delete \
                 the folders in {:?}.",
                shown(&needs.dir.join(PARENT))
            );
        }
        pruner.has_warned = shortage.is_some();
        self.0.set_aside_count.store(count as u64, Relaxed);
        self.0.set_aside_bytes.store(bytes, Relaxed);
    }

    fn make_room(&self, bytes: u64) -> bool {
        let needs = self.needs();
        if self.shortage(bytes).is_some() {
            // Nothing is deleted for the sake of what would not fit even then.
            let found = list(&needs.dir.join(PARENT));
            let prunable = found.iter().filter(|it| it.name.role == Role::Replica && !it.is_held());
            let prunable_bytes =
                prunable.map(|folder| folder.bytes).sum::<u64>() + self.history_bytes();
            if self.shortage(bytes.saturating_sub(prunable_bytes)).is_none() {
                self.prune(bytes);
            }
        }
        // Scratch files go only once they have seen the shortage, so their room is not yet free.
        let room = self.room().unwrap_or_default();
        let fits_now = room.free_bytes >= room.margin_bytes.saturating_add(bytes);
        fits_now && self.shortage(bytes).is_none()
    }

    /// The disk, if it has no room for so many bytes more even once the scratch files have gone.
    fn shortage(&self, bytes: u64) -> Option<Room> {
        let scratch_bytes = self.0.scratch_bytes.load(Relaxed);
        let room = self.room().ok()?;
        let without_scratch =
            Room { free_bytes: room.free_bytes.saturating_add(scratch_bytes), ..room };
        (!without_scratch.fits(bytes)).then_some(room)
    }
}

impl SetAside {
    /// Where to write. It stays right if the data folder is renamed.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where an operator finds it.
    pub fn shown(&self) -> PathBuf {
        shown(&self.path)
    }

    /// Whether so many bytes more may be written here. Older folders are deleted if that helps.
    /// A hard link needs no room.
    pub fn has_room(&self, bytes: u64) -> bool {
        !self.is_beyond_limit() && self.budget.make_room(bytes)
    }

    /// Nothing prunes the folders from a primary, so copies stop once earlier ones fill the limit.
    fn is_beyond_limit(&self) -> bool {
        let needs = self.budget.needs();
        let found = list(&needs.dir.join(PARENT));
        let earlier =
            found.iter().filter(|it| it.name.role == Role::Primary && it.path != self.path);
        let earlier_bytes: u64 = earlier.map(|folder| folder.bytes).sum();
        self.role == Role::Primary && earlier_bytes >= needs.set_aside_limit_bytes
    }
}

impl Drop for SetAside {
    fn drop(&mut self) {
        if fs::remove_dir(&self.path).is_err() {
            self.budget.0.housekeeping.lock().newest = Some(self.path.clone());
        }
        self.budget.prune(0);
        let _closing_unlocks_it_too = self.lock.unlock();
    }
}

impl Pruner {
    /// Returns whether the folder has gone.
    fn delete(&mut self, folder: &Found, cause: &str) -> bool {
        if folder.is_held() {
            return false;
        }
        let Found { path, bytes, .. } = folder;
        let Err(error) = fs::remove_dir_all(path) else {
            warn!("Deleted {:?}, with {bytes} bytes that were set aside: {cause}", shown(path));
            return true;
        };
        if !self.stuck.contains(path) {
            warn!("Can't delete {:?}, although {cause}: {error}", shown(path));
            self.stuck.push(path.clone());
        }
        false
    }
}

impl Found {
    /// Whether it is still being filled.
    fn is_held(&self) -> bool {
        let attempt = File::open(&self.path).map(|folder| folder.try_lock_shared());
        matches!(attempt, Ok(Err(fs::TryLockError::WouldBlock)))
    }
}

impl Name {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.splitn(3, '-');
        let time = words.next()?.to_owned();
        let shape = time.replace(|character: char| character.is_ascii_digit(), "0");
        let word = words.next()?;
        let role = [Role::Primary, Role::Replica].into_iter().find(|role| role.word() == word)?;
        let number = words.next().map_or(Some(1), |number| number.parse().ok())?;
        (shape == "00000000T000000Z").then_some(Self { time, number, role })
    }

    fn spell(&self) -> String {
        match self.number {
            1 => format!("{}-{}", self.time, self.role.word()),
            number => format!("{}-{}-{number}", self.time, self.role.word()),
        }
    }
}

impl Role {
    fn word(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Replica => "replica",
        }
    }
}

fn create(parent: &Path, role: Role, found: &[Found]) -> io::Result<PathBuf> {
    fs::create_dir_all(parent).map_err(|error| context("create", parent, error))?;
    sync_folder_of(parent)?;
    let time = crate::clock::timestamp().strftime(TIME_FORMAT).to_string();
    let taken = found.iter().filter(|it| it.name.time == time).map(|it| it.name.number).max();
    let mut name = Name { time, number: taken.unwrap_or(0), role };
    loop {
        name.number = name.number.wrapping_add(1);
        let path = parent.join(name.spell());
        match fs::create_dir(&path) {
            Ok(()) => return sync_folder_of(&path).map(|()| path),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(context("create", &path, error)),
        }
    }
}

/// Oldest first. What has another name, or is a link, is the operator's and is left out.
fn list(parent: &Path) -> Vec<Found> {
    let examine = |entry: fs::Entry| {
        let name = Name::parse(entry.name.to_str()?)?;
        let path = entry.path;
        fs::symlink_metadata(&path).ok()?.is_dir().then(|| Found {
            bytes: bytes_in(&path),
            path,
            name,
        })
    };
    let entries = fs::read_dir(parent).into_iter().flatten();
    let mut found: Vec<_> = entries.filter_map(examine).collect();
    found.sort_by(|a, b| (&a.name.time, a.name.number).cmp(&(&b.name.time, b.name.number)));
    found
}

fn bytes_in(folder: &Path) -> u64 {
    let bytes_of = |entry: fs::Entry| match fs::symlink_metadata(&entry.path) {
        Ok(found) if found.is_dir() => bytes_in(&entry.path),
        Ok(found) => found.len,
        Err(_) => 0,
    };
    fs::read_dir(folder).into_iter().flatten().map(bytes_of).sum()
}

fn shown(path: &Path) -> PathBuf {
    fs::absolute(path).unwrap_or_else(|_| path.to_owned())
}
