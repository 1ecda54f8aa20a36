//! The disk as a process sees it. Writes and syncs take time, in which other threads run.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, SeekFrom};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use platform::fs::{
    FileSystem, Kind, Metadata, OpenFile, OpenFolder, OpenOptions, Space, TryLockError,
};
use rustix::io::Errno;

use super::disk::{Disk, Handle, HandleId, InodeId, Lock, Naming};
use super::process::{Calls, wall_clock};
use super::scheduler::sleep;
use super::{HostId, ProcessId, World, clock, fetch, world};

#[derive(Debug)]
struct File {
    host: HostId,
    handle: HandleId,
    appends: bool,
}

#[derive(Debug)]
struct Folder {
    process: ProcessId,
    host: HostId,
    inode: InodeId,
}

/// Into the page cache.
const WRITE_TIME: Duration = Duration::from_micros(30);

impl Calls {
    fn resolve(&self, world: &World, path: &Path) -> PathBuf {
        let mut whole = PathBuf::new();
        for component in world.processes[self.process].working_folder.join(path).components() {
            match component {
                Component::ParentDir => _ = whole.pop(),
                other => whole.push(other),
            }
        }
        whole
    }

    fn with_inode<T>(
        &self,
        path: &Path,
        work: impl FnOnce(&mut Disk, InodeId) -> io::Result<T>,
    ) -> io::Result<T> {
        world(|world| {
            let path = self.resolve(world, path);
            let disk = &mut world.hosts[self.host].disk;
            work(disk, disk.find(&path)?)
        })
    }

    /// `work` gets the folder that has, or would have, the path's last name.
    fn with_name<T>(
        &self,
        path: &Path,
        work: impl FnOnce(&mut Disk, InodeId, &OsStr) -> io::Result<T>,
    ) -> io::Result<T> {
        let name = path.file_name().ok_or(Errno::ISDIR)?;
        self.with_inode(path.parent().unwrap_or(path), |disk, folder| work(disk, folder, name))
    }
}

impl FileSystem for Calls {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn OpenFile>> {
        let open = |disk: &mut Disk, inode: InodeId| {
            if options.truncates {
                disk.check_writable()?;
                disk.change(inode, |content| content.resize(0));
            }
            Ok(disk.open(self.process, inode))
        };
        let handle = match options.creates || options.must_be_new {
            false => self.with_inode(path, open)?,
            true => self.with_name(path, |disk, folder, name| {
                let inode = match disk.look_up(folder, name)? {
                    Some(inode) if !options.must_be_new => inode,
                    _ => create(disk, folder, name, false)?,
                };
                open(disk, inode)
            })?,
        };
        Ok(Box::new(File { host: self.host, handle, appends: options.appends }))
    }

    fn open_folder(&self, path: &Path) -> io::Result<Box<dyn OpenFolder>> {
        let inode = self.with_inode(path, |_, inode| Ok(inode))?;
        Ok(Box::new(Folder { process: self.process, host: self.host, inode }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.with_inode(path, |disk, inode| Ok(describe(disk, inode)))
    }

    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.metadata(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        fetch(|world| {
            let disk = &world.hosts[self.host].disk;
            let folder = &disk.inodes[disk.find(&self.resolve(world, path))?];
            let mut names: Vec<_> =
                folder.names.as_ref().ok_or(Errno::NOTDIR)?.keys().cloned().collect();
            world.rng.shuffle(&mut names);
            Ok(names)
        })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.with_name(path, |disk, folder, name| create(disk, folder, name, true).map(drop))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return Err(Errno::NOTEMPTY.into());
        }
        self.with_name(path, remove)
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        self.with_inode(path, |disk, folder| {
            disk.check_writable()?;
            disk.empty_folder(folder);
            Ok(())
        })?;
        self.with_name(path, remove)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        if self.metadata(path)?.is_dir() {
            return Err(Errno::ISDIR.into());
        }
        self.with_name(path, remove)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let source = self.with_name(from, |_, folder, _| Ok(folder))?;
        let old_name = from.file_name().unwrap_or_default();
        self.with_name(to, |disk, folder, name| rename(disk, (source, old_name), (folder, name)))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let inode = self.with_inode(from, |_, inode| Ok(inode))?;
        self.with_name(to, |disk, folder, name| {
            if disk.look_up(folder, name)?.is_some() {
                return Err(Errno::EXIST.into());
            }
            disk.check_writable()?;
            disk.rename(vec![Naming { folder, name: name.to_owned(), inode: Some(inode) }]);
            Ok(())
        })
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        self.metadata(path)?;
        fetch(|world| Ok(self.resolve(world, path)))
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        self.with_inode(path, |disk, _| {
            Ok(Space { size_bytes: disk.size_bytes, free_bytes: disk.free_bytes() })
        })
    }

    fn current_dir(&self) -> io::Result<PathBuf> {
        self.canonicalize(".".as_ref())
    }

    fn set_current_dir(&self, path: &Path) -> io::Result<()> {
        self.metadata(path)?;
        world(|world| world.processes[self.process].working_folder = self.resolve(world, path));
        Ok(())
    }
}

impl File {
    fn with_disk<T>(&self, work: impl FnOnce(&mut Disk, InodeId) -> T) -> T {
        world(|world| {
            let disk = &mut world.hosts[self.host].disk;
            work(disk, disk.handles[&self.handle].inode)
        })
    }

    fn with_handle<T>(&self, work: impl FnOnce(&mut Handle) -> T) -> T {
        self.with_disk(|disk, _| work(disk.handles.get_mut(&self.handle).expect("it is open")))
    }

    fn try_lock_as(&self, lock: Lock) -> Result<(), TryLockError> {
        let is_taken = self.with_disk(|disk, inode| {
            let others =
                disk.handles.iter().filter(|&(&id, it)| id != self.handle && it.inode == inode);
            let mut held = others.filter_map(|(_, other)| other.lock);
            held.any(|held| held == Lock::Exclusive || lock == Lock::Exclusive)
        });
        if is_taken {
            return Err(TryLockError::WouldBlock);
        }
        self.with_handle(|handle| handle.lock = Some(lock));
        Ok(())
    }
}

impl OpenFile for File {
    fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(buffer, self.seek(SeekFrom::Current(0))?)?;
        self.with_handle(|handle| handle.position += len as u64);
        Ok(len)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let position =
            self.seek(if self.appends { SeekFrom::End(0) } else { SeekFrom::Current(0) })?;
        let len = self.write_at(bytes, position)?;
        self.with_handle(|handle| handle.position += len as u64);
        Ok(len)
    }

    fn seek(&self, position: SeekFrom) -> io::Result<u64> {
        let len = self.metadata()?.len;
        self.with_handle(|handle| {
            handle.position = match position {
                SeekFrom::Start(position) => Some(position),
                SeekFrom::End(offset) => len.checked_add_signed(offset),
                SeekFrom::Current(offset) => handle.position.checked_add_signed(offset),
            }
            .ok_or(Errno::INVAL)?;
            Ok(handle.position)
        })
    }

    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.with_disk(|disk, inode| {
            let rest = disk.inodes[inode].content.current.get(position as usize..);
            io::Read::read(&mut rest.unwrap_or_default(), buffer)
        })
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize> {
        take_time(self.host, |_| WRITE_TIME)?;
        world(|world| world.record((self.host, position, bytes)));
        self.with_disk(|disk, inode| {
            let end = disk.inodes[inode].content.current.len() as u64 + disk.free_bytes();
            let len = bytes.len().min(end.saturating_sub(position) as usize);
            if len == 0 && !bytes.is_empty() {
                return Err(Errno::NOSPC.into());
            }
            disk.change(inode, |content| content.write(position as usize, &bytes[..len]));
            Ok(len)
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        take_time(self.host, |_| WRITE_TIME)?;
        self.with_disk(|disk, inode| disk.change(inode, |content| content.resize(len as usize)));
        Ok(())
    }

    fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    fn sync_all(&self) -> io::Result<()> {
        sync(self.host, self.with_disk(|_, inode| inode))
    }

    fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.with_disk(|disk, inode| describe(disk, inode)))
    }

    fn try_clone(&self) -> io::Result<Box<dyn OpenFile>> {
        self.with_handle(|handle| handle.copies += 1);
        Ok(Box::new(Self { ..*self }))
    }

    fn lock(&self) -> io::Result<()> {
        while self.try_lock_as(Lock::Exclusive).is_err() {
            sleep(WRITE_TIME);
        }
        Ok(())
    }

    fn try_claim(&self) -> bool {
        self.try_lock_as(Lock::Exclusive).is_ok()
    }

    fn try_lock_shared(&self) -> Result<(), TryLockError> {
        self.try_lock_as(Lock::Shared)
    }

    fn unlock(&self) -> io::Result<()> {
        self.with_handle(|handle| handle.lock = None);
        Ok(())
    }

    fn set_owner(&self, _: u32, _: u32) -> io::Result<()> {
        Ok(())
    }

    fn set_mode(&self, _: u32) -> io::Result<()> {
        Ok(())
    }

    fn drop_cache(&self) {}

    fn into_std(self: Box<Self>) -> io::Result<std::fs::File> {
        Err(ErrorKind::Unsupported.into())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.with_disk(|disk, _| disk.close(self.handle));
    }
}

impl OpenFolder for Folder {
    fn create_new(&self, name: &OsStr) -> io::Result<Box<dyn OpenFile>> {
        let handle = world(|world| {
            let disk = &mut world.hosts[self.host].disk;
            create(disk, self.inode, name, false).map(|inode| disk.open(self.process, inode))
        })?;
        Ok(Box::new(File { host: self.host, handle, appends: false }))
    }

    fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()> {
        world(|world| {
            rename(&mut world.hosts[self.host].disk, (self.inode, from), (self.inode, to))
        })
    }

    fn remove_file(&self, name: &OsStr) -> io::Result<()> {
        world(|world| remove(&mut world.hosts[self.host].disk, self.inode, name))
    }

    fn sync(&self) -> io::Result<()> {
        sync(self.host, self.inode)
    }
}

/// Waits for as long as a call takes, and says whether the disk then works.
fn take_time(host: HostId, usual: impl FnOnce(&Disk) -> Duration) -> io::Result<()> {
    sleep(world(|world| world.vary(usual(&world.hosts[host].disk))));
    while world(|world| world.hosts[host].disk.stalled_since.is_some()) {
        sleep(Duration::from_millis(100));
    }
    world(|world| match &world.hosts[host].disk {
        disk if disk.is_failing => Err(Errno::IO.into()),
        disk => disk.check_writable(),
    })
}

fn sync(host: HostId, inode: InodeId) -> io::Result<()> {
    let outcome = take_time(host, |disk| disk.sync_time);
    world(|world| {
        let disk = &mut world.hosts[host].disk;
        match outcome {
            Ok(()) if disk.inodes[inode].names.is_some() => disk.sync_folder(inode),
            Ok(()) => disk.inodes[inode].content.sync(),
            Err(_) => disk.inodes[inode].content.fail_sync(),
        }
    });
    outcome
}

fn create(disk: &mut Disk, folder: InodeId, name: &OsStr, is_folder: bool) -> io::Result<InodeId> {
    match disk.look_up(folder, name)? {
        Some(_) => Err(Errno::EXIST.into()),
        None if is_folder && disk.free_bytes() == 0 => Err(Errno::NOSPC.into()),
        None => disk.check_writable().map(|()| disk.create(folder, name, is_folder)),
    }
}

fn remove(disk: &mut Disk, folder: InodeId, name: &OsStr) -> io::Result<()> {
    disk.look_up(folder, name)?.ok_or(Errno::NOENT)?;
    disk.check_writable()?;
    disk.rename(vec![Naming { folder, name: name.to_owned(), inode: None }]);
    Ok(())
}

fn rename(disk: &mut Disk, from: (InodeId, &OsStr), to: (InodeId, &OsStr)) -> io::Result<()> {
    let inode = disk.look_up(from.0, from.1)?.ok_or(Errno::NOENT)?;
    disk.check_writable()?;
    if disk.look_up(to.0, to.1)? != Some(inode) {
        disk.rename(vec![
            Naming { folder: to.0, name: to.1.to_owned(), inode: Some(inode) },
            Naming { folder: from.0, name: from.1.to_owned(), inode: None },
        ]);
    }
    Ok(())
}

fn describe(disk: &Disk, id: InodeId) -> Metadata {
    let inode = &disk.inodes[id];
    Metadata {
        kind: if inode.names.is_some() { Kind::Folder } else { Kind::File },
        len: inode.content.current.len() as u64,
        modified: wall_clock(0) - (clock::now() - inode.modified_at),
        device: 1,
        inode: id as u64,
        user: 1000,
        group: 1000,
        mode: 0o644,
    }
}
