//! What a node keeps in place of a `static`.

use std::any::Any;

use parking_lot::Mutex;

/// One value of each type that has been asked for. They last as long as the process.
#[derive(Default)]
pub struct Locals(Mutex<Vec<&'static (dyn Any + Send + Sync)>>);

impl Locals {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

/// The calling node's own `T`, which is made at first use. `T::default` must not block.
pub fn local<T: Default + Send + Sync + 'static>() -> &'static T {
    let mut values = crate::current().locals().0.lock();
    if let Some(found) = values.iter().find_map(|&value| value.downcast_ref()) {
        return found;
    }
    let made: &'static T = Box::leak(Box::default());
    values.push(made);
    made
}
