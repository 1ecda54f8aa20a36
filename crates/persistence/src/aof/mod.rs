//! The append-only file: a base that holds a snapshot, and increments that hold later commands.

mod annotation;
mod cut;
mod folder;
mod kept;
mod manifest;
mod rewrite;
mod scanner;
mod zeros;

pub use annotation::{Annotation, Event};
pub use cut::{REPAIRED, cut_back};
pub use folder::{Claim, Folder, Location, Tail};
pub use kept::{Kept, Period};
pub use manifest::{Manifest, ManifestError, Part};
pub use rewrite::CommandWriter;
pub use scanner::{Batch, Note, ScanError, Scanner};
