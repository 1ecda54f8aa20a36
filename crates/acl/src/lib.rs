//! Users and permissions.
//!
//! A [`User`] is built from rules, and prints as rules that build it again. It knows commands only
//! through a [`Catalog`], so the same code serves a server and a Sentinel.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod catalog;
mod category;
mod rule_set;
mod selector;
mod user;

pub use catalog::Catalog;
pub use category::Categories;
pub use selector::{Channel, Denial, KeyUse, Request, RuleError, Selector};
pub use user::{BadRule, User, hash_password};
