//! The operator's files, and the budget for what is optional on disk.
