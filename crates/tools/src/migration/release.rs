//! What follows from a peer's version alone.

use persistence::dialect::{Features, Peer};

use super::aspects::Finding;
use crate::dial::Fields;

/// The newest release of each product whose formats Regent reads.
const NEWEST: [(&str, (u32, u32)); 3] = [("Redict", (7, 3)), ("Valkey", (9, 1)), ("Redis", (8, 8))];
/// The first to read RDB 9, the oldest version that Regent writes.
const OLDEST_READER: (u32, u32) = (5, 0);

pub struct Release {
    product: &'static str,
    version: String,
    number: (u32, u32),
}

impl Release {
    pub fn of(info: &Fields) -> Option<Self> {
        let (product, version) = info.product()?;
        let mut numbers = version.split('.').map(str::parse);
        let number = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        Some(Self { product, version: version.to_owned(), number })
    }

    pub fn finding(&self) -> Finding {
        let Self { product, version, number } = self;
        match NEWEST.iter().find(|(known, newest)| known == product && number > newest) {
            None => Finding::fine(format!("{product} {version}")),
            Some((_, (major, minor))) => Finding::obstacle(
                format!(
                    "{product} {version} is newer than {major}.{minor}, the last that Regent knows"
                ),
                "Get a newer Regent, since this one may not read its files or its stream.",
            ),
        }
    }

    pub fn has_users(&self, is_sentinel: bool) -> bool {
        self.product != "Redis" || self.number >= (6, if is_sentinel { 2 } else { 0 })
    }

    pub fn way_back(&self, is_sentinel: bool) -> Finding {
        let peer = Peer::of_release(self.product == "Valkey", &self.version);
        let Some(peer) = peer.filter(|_| self.product != "Regent") else {
            return Finding::fine("not needed");
        };
        if is_sentinel {
            return Finding::fine("open: it starts from the file that Regent rewrites");
        }
        if self.number < OLDEST_READER {
            return Finding::fine("closed: it reads no format that Regent writes. Keep a backup");
        }
        let newest = peer.newest();
        let lacking = !(newest.features() | Features::HSETEX);
        let lacking: Vec<_> = lacking.iter().map(Features::describe).collect();
        let open = format!("open, in RDB {} or older", newest as u16);
        Finding::fine(if lacking.is_empty() {
            open
        } else {
            format!("{open}, until you use {}", lacking.join(" or "))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn release(field: &str, version: &str) -> Release {
        Release::of(&Fields([(field.to_owned(), version.to_owned())].into())).unwrap()
    }

    #[test]
    fn only_a_release_after_the_last_known_is_an_obstacle() {
        let is_obstacle = |field, version| release(field, version).finding().remedy.is_some();
        assert!(!is_obstacle("redis_version", "8.8.9") && is_obstacle("redis_version", "8.10.0"));
        assert!(!is_obstacle("valkey_version", "9.1.3") && is_obstacle("valkey_version", "9.2.0"));
    }

    #[test]
    fn the_way_back_names_what_would_close_it() {
        let way_back = |version| release("redis_version", version).way_back(false).summary;
        assert_eq!(way_back("8.8.0"), "open, in RDB 14 or older");
        assert_eq!(
            way_back("7.0.15"),
            "open, in RDB 10 or older, until you use field expiry or Redis 8's stream state"
        );
        assert!(way_back("4.0.14").starts_with("closed"));
    }
}
