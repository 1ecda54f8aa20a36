//! A checksum of the data that equals the peers', whatever order and form it is stored in.

use keyspace::{Entry, Keyspace, ValueRef};
use resp_codec::float::Float;
use sha1::{Digest as _, Sha1};

#[derive(Default)]
struct Digest([u8; 20]);

pub(super) fn of_keyspace(keyspace: &Keyspace) -> String {
    let mut total = Digest::default();
    for (index, database) in
        keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty())
    {
        total.append((index as u32).to_be_bytes());
        for entry in database.table().iter() {
            let mut digest = Digest::default();
            digest.append(entry.key());
            digest.add_entry(entry);
            total.include(digest.0);
        }
    }
    total.hex()
}

pub(super) fn of_value(entry: Option<&Entry>) -> String {
    let mut digest = Digest::default();
    if let Some(entry) = entry {
        digest.add_entry(entry);
    }
    digest.hex()
}

impl Digest {
    /// For parts whose order does not matter.
    fn include(&mut self, part: impl AsRef<[u8]>) {
        self.0.iter_mut().zip(Sha1::digest(part)).for_each(|(byte, other)| *byte ^= other);
    }

    /// For parts whose order does.
    fn append(&mut self, part: impl AsRef<[u8]>) {
        self.include(part);
        self.0 = Sha1::digest(self.0).into();
    }

    fn of_pair(first: impl AsRef<[u8]>, second: impl AsRef<[u8]>) -> Self {
        let mut pair = Self::default();
        pair.append(first);
        pair.append(second);
        pair
    }

    fn add_entry(&mut self, entry: &Entry) {
        let types = ["string", "list", "set", "zset", "hash", "module", "stream"];
        let number = types.iter().position(|&name| name == entry.value().type_name());
        self.append((number.expect("every type is listed") as u32).to_be_bytes());
        match entry.value() {
            ValueRef::String(string) => self.append(string),
            ValueRef::List(list) => list.iter().for_each(|item| self.append(item.text())),
            ValueRef::Set(set) => set.iter().for_each(|member| self.include(member.text())),
            ValueRef::Hash(hash) => {
                for field in hash.fields() {
                    let mut pair = Self::of_pair(field.name.text(), field.value.text());
                    if field.expiry.is_some() {
                        pair.include("!!hexpire!!");
                    }
                    self.include(pair.0);
                }
            }
            ValueRef::SortedSet(set) => {
                for (member, score) in set.iter() {
                    self.include(Self::of_pair(member.text(), Float::shortest(score).as_bytes()).0);
                }
            }
            ValueRef::Stream(stream) => {
                for entry in stream.log.entries() {
                    self.append(format!("{}.{}", entry.id.ms, entry.id.seq));
                    for (field, value) in entry.fields() {
                        self.append(field.text());
                        self.append(value.text());
                    }
                }
            }
        }
        if entry.expiry().is_some() {
            self.include("!!expire!!");
        }
    }

    fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
