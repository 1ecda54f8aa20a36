//! A replica that cannot load a snapshot or apply a write.
