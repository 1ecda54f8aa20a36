//! The AOF on a disk that is full or cannot be written.
