//! A group of `db1`, `db2` and `db3`, whose processes have the IDs 1, 2 and 3.

use wire::{Address, ReplId};

use crate::{Answer, Contact, Phase, Report, Role};

pub fn id(number: usize) -> ReplId {
    ReplId::parse(format!("{number:040}").as_bytes()).unwrap()
}

pub fn address(number: usize) -> Address {
    Address::parse_joined(format!("db{number}:6379").as_bytes()).unwrap()
}

pub fn blank() -> Report {
    Report {
        members: (1..=3).map(address).collect(),
        wants_quorum: true,
        address: None,
        phase: Phase::Free,
        is_busy: false,
        has_data: false,
        is_resuming: false,
        role: Role::Idle,
        quorum: None,
        hash_key: None,
    }
}

pub fn holder() -> Report {
    Report { has_data: true, ..blank() }
}

pub fn replica_of(number: usize) -> Report {
    let role = Role::Replica { primary: address(number), node: Some(id(number)), is_linked: true };
    Report { role, ..holder() }
}

/// `None` is a member that does not answer.
pub fn contacts(reports: [Option<Report>; 3]) -> Vec<Contact> {
    let contact = |(report, number): (Option<Report>, usize)| Contact {
        address: address(number),
        answer: report.map(|report| Answer { node: id(number), report }).ok_or("is down".into()),
    };
    reports.into_iter().zip(1..).map(contact).collect()
}
