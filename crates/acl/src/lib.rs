//! Users and permissions.

#![forbid(unsafe_code)]

mod category;

pub use category::Categories;
