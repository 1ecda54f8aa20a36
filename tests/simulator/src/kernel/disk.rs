//! One host's file system. A change of name survives a loss of power only once its folder is synced.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::storage::Content;
use super::{ProcessId, clock};

/// Files with their bytes, by their paths below some folder.
pub type Tree = BTreeMap<PathBuf, Vec<u8>>;
pub(super) type InodeId = usize;
pub(super) type HandleId = usize;

pub struct Disk {
    pub size_bytes: u64,
    /// What other programs have taken.
    pub filler_bytes: u64,
    /// Writes and syncs hang while it is set.
    pub stalled_since: Option<Duration>,
    /// Writes and syncs fail.
    pub is_failing: bool,
    pub is_read_only: bool,
    pub sync_time: Duration,
    pub(super) inodes: Vec<Inode>,
    pub(super) handles: BTreeMap<HandleId, Handle>,
    handle_count: usize,
    /// The changes of name that are not durable yet. The steps of each happen together.
    journal: Vec<Vec<Naming>>,
    used_bytes: u64,
}

#[derive(Default)]
pub(super) struct Inode {
    pub content: Content,
    pub modified_at: Duration,
    /// `Some` for a folder.
    pub names: Option<BTreeMap<OsString, InodeId>>,
    durable_names: BTreeMap<OsString, InodeId>,
    /// Its names and handles. At 0, its room is free.
    references: usize,
}

pub(super) struct Handle {
    pub inode: InodeId,
    pub position: u64,
    pub lock: Option<Lock>,
    pub copies: usize,
    process: ProcessId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lock {
    Shared,
    Exclusive,
}

pub(super) struct Naming {
    pub folder: InodeId,
    pub name: OsString,
    pub inode: Option<InodeId>,
}

const ROOT: InodeId = 0;

impl Default for Disk {
    fn default() -> Self {
        let root = Inode { names: Some(BTreeMap::new()), references: 1, ..Inode::default() };
        Self {
            size_bytes: 1 << 30,
            filler_bytes: 0,
            stalled_since: None,
            is_failing: false,
            is_read_only: false,
            sync_time: Duration::from_millis(1),
            inodes: vec![root],
            handles: BTreeMap::new(),
            handle_count: 0,
            journal: Vec::new(),
            used_bytes: 0,
        }
    }
}

/// What an operator does to the files. Each change is durable at once.
impl Disk {
    pub fn free_bytes(&self) -> u64 {
        self.size_bytes.saturating_sub(self.used_bytes + self.filler_bytes)
    }

    pub fn read_file(&self, path: &Path) -> Option<Vec<u8>> {
        Some(self.inodes[self.find(path).ok()?].content.current.clone())
    }

    pub fn write_file(&mut self, path: &Path, bytes: Vec<u8>) {
        let folder = self.make_folders(path.parent().expect("a file is in a folder"));
        let name = path.file_name().expect("a file has a name").to_owned();
        self.used_bytes += bytes.len() as u64;
        let inode = self.add_inode(Inode { content: Content::synced(bytes), ..Inode::default() });
        self.rename(vec![Naming { folder, name, inode: Some(inode) }]);
        self.sync_folder(folder);
    }

    pub fn read_tree(&self, folder: &Path) -> Tree {
        let mut tree = Tree::new();
        if let Ok(inode) = self.find(folder) {
            self.collect(inode, Path::new(""), &mut tree);
        }
        tree
    }

    /// Makes a folder hold these files and no others.
    pub fn write_tree(&mut self, folder: &Path, tree: &Tree) {
        let inode = self.make_folders(folder);
        self.empty_folder(inode);
        self.sync_folder(inode);
        tree.iter().for_each(|(path, bytes)| self.write_file(&folder.join(path), bytes.clone()));
    }

    /// Both are in the root.
    pub(super) fn rename_folder(&mut self, from: &Path, to: &Path) {
        let name = |path: &Path| path.file_name().expect("a folder has a name").to_owned();
        let inode = self.find(from).expect("the folder exists");
        self.rename(vec![
            Naming { folder: ROOT, name: name(to), inode: Some(inode) },
            Naming { folder: ROOT, name: name(from), inode: None },
        ]);
        self.sync_folder(ROOT);
    }

    fn make_folders(&mut self, path: &Path) -> InodeId {
        if let Ok(found) = self.find(path) {
            return found;
        }
        let parent = self.make_folders(path.parent().expect("the root exists"));
        let folder = self.create(parent, path.file_name().expect("a folder has a name"), true);
        self.sync_folder(parent);
        folder
    }

    fn collect(&self, inode: InodeId, path: &Path, tree: &mut Tree) {
        match &self.inodes[inode].names {
            None => _ = tree.insert(path.to_owned(), self.inodes[inode].content.current.clone()),
            Some(names) => {
                names.iter().for_each(|(name, &it)| self.collect(it, &path.join(name), tree))
            }
        }
    }
}

impl Disk {
    /// The path is absolute and has no `..`.
    pub(super) fn find(&self, path: &Path) -> io::Result<InodeId> {
        let mut inode = ROOT;
        for component in path.components() {
            if let Component::Normal(name) = component {
                inode = self.look_up(inode, name)?.ok_or(Errno::NOENT)?;
            }
        }
        Ok(inode)
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        if self.is_read_only { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    pub(super) fn look_up(&self, folder: InodeId, name: &OsStr) -> io::Result<Option<InodeId>> {
        Ok(self.inodes[folder].names.as_ref().ok_or(Errno::NOTDIR)?.get(name).copied())
    }

    pub(super) fn create(&mut self, folder: InodeId, name: &OsStr, is_folder: bool) -> InodeId {
        let inode =
            self.add_inode(Inode { names: is_folder.then(BTreeMap::new), ..Inode::default() });
        self.rename(vec![Naming { folder, name: name.to_owned(), inode: Some(inode) }]);
        inode
    }

    /// Makes these changes of name, as one step.
    pub(super) fn rename(&mut self, steps: Vec<Naming>) {
        for step in &steps {
            step.inode.inspect(|&inode| self.inodes[inode].references += 1);
            let names = self.inodes[step.folder].names.as_mut().expect("it is a folder");
            if let Some(replaced) = step.apply(names) {
                self.release(replaced);
            }
        }
        self.journal.push(steps);
    }

    pub(super) fn empty_folder(&mut self, folder: InodeId) {
        for (name, inode) in self.inodes[folder].names.clone().unwrap_or_default() {
            self.empty_folder(inode);
            self.rename(vec![Naming { folder, name, inode: None }]);
        }
    }

    pub(super) fn sync_folder(&mut self, folder: InodeId) {
        let touches = |steps: &mut Vec<Naming>| steps.iter().any(|step| step.folder == folder);
        for step in self.journal.extract_if(.., touches).flatten() {
            step.apply(&mut self.inodes[step.folder].durable_names);
        }
    }

    /// Changes a file's bytes, and counts the room that they take.
    pub(super) fn change(&mut self, inode: InodeId, change: impl FnOnce(&mut Content)) {
        let inode = &mut self.inodes[inode];
        self.used_bytes -= inode.content.current.len() as u64;
        change(&mut inode.content);
        self.used_bytes += inode.content.current.len() as u64;
        inode.modified_at = clock::now();
    }

    pub(super) fn open(&mut self, process: ProcessId, inode: InodeId) -> HandleId {
        self.inodes[inode].references += 1;
        self.handle_count += 1;
        let handle = Handle { inode, position: 0, lock: None, copies: 1, process };
        self.handles.insert(self.handle_count, handle);
        self.handle_count
    }

    pub(super) fn close(&mut self, id: HandleId) {
        let handle = self.handles.get_mut(&id).expect("it is open");
        handle.copies -= 1;
        if handle.copies == 0 {
            let inode = handle.inode;
            self.handles.remove(&id);
            self.release(inode);
        }
    }

    pub(super) fn close_files_of(&mut self, process: ProcessId) {
        let closed: Vec<_> = self.handles.extract_if(.., |_, it| it.process == process).collect();
        closed.into_iter().for_each(|(_, handle)| self.release(handle.inode));
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        let surviving = rng.usize(..=self.journal.len());
        for step in self.journal.drain(..).take(surviving).flatten() {
            step.apply(&mut self.inodes[step.folder].durable_names);
        }
        for inode in &mut self.inodes {
            inode.content.lose_power(rng);
            inode.names.iter_mut().for_each(|names| names.clone_from(&inode.durable_names));
            inode.references = 0;
        }
        self.used_bytes = 0;
        self.count_references(ROOT);
    }

    fn count_references(&mut self, id: InodeId) {
        let inode = &mut self.inodes[id];
        inode.references += 1;
        if inode.references == 1 {
            self.used_bytes += inode.content.current.len() as u64;
            let names = inode.names.clone().unwrap_or_default();
            names.into_values().for_each(|child| self.count_references(child));
        }
    }

    fn add_inode(&mut self, inode: Inode) -> InodeId {
        self.inodes.push(Inode { modified_at: clock::now(), ..inode });
        self.inodes.len() - 1
    }

    fn release(&mut self, inode: InodeId) {
        let inode = &mut self.inodes[inode];
        inode.references -= 1;
        if inode.references == 0 {
            self.used_bytes -= inode.content.current.len() as u64;
        }
    }
}

impl Naming {
    /// Returns what had the name before.
    fn apply(&self, names: &mut BTreeMap<OsString, InodeId>) -> Option<InodeId> {
        match self.inode {
            Some(inode) => names.insert(self.name.clone(), inode),
            None => names.remove(&self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// What `/dir/file` holds after a loss of power that follows its replacement.
    fn outcomes(syncs_folder: bool) -> BTreeSet<Vec<u8>> {
        let outcome = |seed| {
            let mut disk = Disk::default();
            disk.write_file("/dir/file".as_ref(), b"old".to_vec());
            disk.write_file("/dir/temp".as_ref(), b"new".to_vec());
            let folder = disk.find("/dir".as_ref()).unwrap();
            let inode = disk.find("/dir/temp".as_ref()).ok();
            disk.rename(vec![
                Naming { folder, name: "file".into(), inode },
                Naming { folder, name: "temp".into(), inode: None },
            ]);
            if syncs_folder {
                disk.sync_folder(folder);
            }
            disk.lose_power(&mut Rng::with_seed(seed));
            disk.read_file("/dir/file".as_ref()).unwrap()
        };
        (0..20).map(outcome).collect()
    }

    #[test]
    fn a_rename_is_durable_only_once_its_folder_is_synced() {
        assert_eq!(outcomes(false), [b"old".to_vec(), b"new".to_vec()].into());
        assert_eq!(outcomes(true), [b"new".to_vec()].into());
    }
}
