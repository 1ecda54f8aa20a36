//! An interpreter's memory: counted, bounded, and taken from the process's allocator.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

#[derive(Debug)]
pub(super) struct Heap {
    pub(super) used_bytes: Cell<usize>,
    pub(super) limit_bytes: Cell<usize>,
    /// Lua reports a refused allocation with `longjmp`, so refusals are allowed only while no Rust
    /// frame stands between the allocator and the nearest protected call.
    pub(super) may_refuse: Cell<bool>,
}

impl Heap {
    pub(super) fn new() -> Self {
        Self {
            used_bytes: Cell::new(0),
            limit_bytes: Cell::new(usize::MAX),
            may_refuse: Cell::new(false),
        }
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.used_bytes.get() > self.limit_bytes.get()
    }

    fn refuses(&self, old_len: usize, new_len: usize) -> bool {
        let is_large_growth = new_len > old_len.max(MAX_SMALL_BLOCK_LEN);
        is_large_growth
            && self.may_refuse.get()
            && (self.used_bytes.get() - old_len).saturating_add(new_len) > self.limit_bytes.get()
    }
}

/// Lua's `lua_Alloc`.
///
/// # Safety
///
/// `heap` points to a live [`Heap`], and `block` is null or came from here with length `old_len`.
pub(super) unsafe extern "C" fn reallocate(
    heap: *mut c_void,
    block: *mut c_void,
    old_len: usize,
    new_len: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the pointer.
    let heap = unsafe { &*heap.cast::<Heap>() };
    let (Ok(old), Ok(new)) = (layout(old_len), layout(new_len)) else {
        return ptr::null_mut();
    };
    if heap.refuses(old_len, new_len) {
        return ptr::null_mut();
    }
    // SAFETY: `old` is the layout that `block` was allocated with, and no request is for 0 bytes.
    let moved = unsafe {
        match (block.is_null(), new_len) {
            (true, 0) => ptr::null_mut(),
            (true, _) => alloc::alloc(new),
            (false, 0) => {
                alloc::dealloc(block.cast(), old);
                ptr::null_mut()
            }
            (false, _) => alloc::realloc(block.cast(), old, new_len),
        }
    };
    if moved.is_null() && new_len != 0 {
        if !heap.may_refuse.get() {
            alloc::handle_alloc_error(new);
        }
        return ptr::null_mut();
    }
    heap.used_bytes.set(heap.used_bytes.get() - old_len + new_len);
    moved.cast()
}

/// Blocks up to this size are never refused. Lua allocates the texts of its own errors outside any
/// protected call, where a refusal would end the process. The instruction hook catches a script
/// that passes the limit in small steps.
const MAX_SMALL_BLOCK_LEN: usize = 256;

fn layout(len: usize) -> Result<Layout, alloc::LayoutError> {
    // Lua stores nothing that needs more alignment than a double or a pointer.
    Layout::from_size_align(len, 8)
}
