//! Where a group's servers differ in what a failover would change for their clients.

use std::collections::BTreeSet;

use super::settings::User;
use super::survey::Server;
use crate::dial::Fields;

pub struct Difference {
    /// A setting, or a user.
    pub subject: String,
    /// Each value, with the addresses of the servers that have it.
    pub values: Vec<(String, Vec<String>)>,
}

pub fn find(servers: &[&Server]) -> Vec<Difference> {
    let from_info = |subject: &str, read: fn(&Fields) -> Option<&str>| {
        compare(subject, servers, |server| read(server.info.as_ref().ok()?).map(str::to_owned))
    };
    let from_config = |name: &str| compare(name, servers, |server| setting(server, name));
    let mut found = vec![
        from_info("maxmemory", |info| info.0.get("maxmemory").map(String::as_str)),
        from_info("maxmemory-policy", |info| info.0.get("maxmemory_policy").map(String::as_str)),
        from_info("appendonly", |info| Some(if has_aof(info) { "yes" } else { "no" })),
        from_info("durability", |info| {
            Some(if info.0.contains_key("quorum_status") { "quorum" } else { "async" })
        }),
        compare("appendfsync", servers, |server| {
            setting(server, "appendfsync").filter(|_| server.info.as_ref().is_ok_and(has_aof))
        }),
        from_config("save"),
        from_config("notify-keyspace-events"),
        from_config("min-replicas-to-write"),
        from_config("tls-replication"),
    ];
    let listed = servers.iter().filter_map(|server| server.users());
    let names: BTreeSet<_> = listed.flat_map(|users| users.keys()).collect();
    for name in names {
        found.extend(compare_user(name, servers));
    }
    found.into_iter().flatten().collect()
}

/// What could not be compared, and why.
pub fn gaps(servers: &[&Server]) -> Vec<String> {
    let mut gaps = Vec::new();
    for server in servers.iter().filter(|_| servers.len() > 1) {
        let address = &server.address;
        match (&server.info, &server.settings) {
            (Err(failure), _) if !failure.is_down() => {
                gaps.push(format!("The state, settings and users of {address}: it {failure}."));
            }
            (_, Some(settings)) => {
                let config = settings.config.as_ref().err();
                gaps.extend(config.map(|cause| {
                    format!("The persistence, notifications and masterauth of {address}: {cause}.")
                }));
                let users = settings.users.as_ref().err();
                gaps.extend(users.map(|cause| format!("The users of {address}: {cause}.")));
            }
            (_, None) => {}
        }
    }
    gaps
}

/// Passwords and rules are only told apart, by number.
fn compare_user(name: &str, servers: &[&Server]) -> [Option<Difference>; 3] {
    let subject = format!("user {name}");
    let state = |server: &Server| {
        let state = match server.users()?.get(name) {
            None => "missing",
            Some(user) if user.is_enabled => "on",
            Some(_) => "off",
        };
        Some(state.to_owned())
    };
    let enabled = |server: &Server| server.users()?.get(name).filter(|it| it.is_enabled).map(drop);
    let by_aspect = |aspect: &str, is_same: fn(&User, &User) -> bool| {
        let mut kinds: Vec<&User> = Vec::new();
        let mut values = Vec::new();
        for server in servers.iter().filter(|server| enabled(server).is_some()) {
            let user = &server.users()?[name];
            let known = kinds.iter().position(|kind| is_same(kind, user));
            let number = known.unwrap_or(kinds.len()) + 1;
            kinds.extend(known.is_none().then_some(user));
            values.push((format!("set {number}"), server.address.clone()));
        }
        gather(&format!("{subject}, {aspect}"), values)
    };
    [
        compare(&subject, servers, state),
        by_aspect("passwords", |one, other| {
            one.needs_password == other.needs_password && one.passwords == other.passwords
        }),
        by_aspect("permissions", |one, other| one.rules == other.rules),
    ]
}

/// A server for which `read` gives nothing is left out.
fn compare(
    subject: &str,
    servers: &[&Server],
    read: impl Fn(&Server) -> Option<String>,
) -> Option<Difference> {
    let values = servers.iter().filter_map(|server| Some((read(server)?, server.address.clone())));
    gather(subject, values)
}

fn gather(subject: &str, pairs: impl IntoIterator<Item = (String, String)>) -> Option<Difference> {
    let mut values: Vec<(String, Vec<String>)> = Vec::new();
    for (value, address) in pairs {
        match values.iter_mut().find(|(known, _)| *known == value) {
            Some((_, addresses)) => addresses.push(address),
            None => values.push((value, vec![address])),
        }
    }
    (values.len() > 1).then(|| Difference { subject: subject.to_owned(), values })
}

/// In one spelling, where the order of its parts means nothing.
fn setting(server: &Server, name: &str) -> Option<String> {
    let value = server.config()?.public.0.get(name)?;
    let spelling = match name {
        "notify-keyspace-events" => value.chars().collect::<BTreeSet<_>>().into_iter().collect(),
        "save" => {
            let numbers: Vec<_> = value.split_whitespace().collect();
            let points: BTreeSet<_> = numbers.chunks(2).map(|point| point.join(" ")).collect();
            Vec::from_iter(points).join(" ")
        }
        _ => value.clone(),
    };
    Some(spelling)
}

fn has_aof(info: &Fields) -> bool {
    info.text("aof_enabled") == "1"
}
