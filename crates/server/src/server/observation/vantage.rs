//! Where this node's survey of its group starts, and which passwords it may send where.

use std::collections::BTreeMap;

use observe::{Login, Membership, Subject, Vantage};
use sentinel::Sentinel;
use session::{Client, Kind};
use wire::{Address, Host, Info};

use crate::report::Report;
use crate::server::{Server, info};

pub(super) fn find(server: &mut Server) -> Vantage {
    let config = &server.process.config;
    // A node that has only a TLS port is not in a group that dials without.
    let port =
        if config.replication_port() == 0 { config.tls_port } else { config.replication_port() };
    let uses_tls = config.tls_replication || (port != 0 && port == config.tls_port);
    let listener = server.listeners.local_address(port);
    let membership = server.process.membership.as_ref();
    let listed = membership.and_then(|own| own.address.clone());
    let announced = match &server.sentinel {
        Some(driver) => driver.machine().own_address().cloned(),
        None => config.announced_address(),
    };
    let addresses: Vec<_> =
        [listed, announced, listener.map(Address::from)].into_iter().flatten().collect();
    let mut vantage = Vantage {
        start: addresses.first().map_or("localhost:0".into(), Address::to_string),
        subject: Subject::Sentinel,
        own: addresses.iter().filter_map(|it| Some((it.to_string(), listener?))).collect(),
        logins: BTreeMap::new(),
        membership: membership.map(|own| Membership {
            name: own.list.name.clone(),
            id: own.id,
            secrets: own.secrets.clone(),
        }),
        tls: server.process.tls.context_if(uses_tls).cloned(),
    };
    match (&server.sentinel, membership.and_then(|own| own.own_server.as_ref())) {
        (Some(_), Some((entry, listener))) => {
            vantage.subject = Subject::Member { server: entry.to_string() };
            vantage.own.insert(entry.to_string(), *listener);
        }
        (Some(driver), None) => add_sentinel(driver.machine(), &mut vantage),
        (None, _) => add_server(server, port, &mut vantage),
    }
    vantage
}

fn add_sentinel(sentinel: &Sentinel, vantage: &mut Vantage) {
    vantage.logins.extend(sentinel.logins().map(|(address, login)| (address.to_string(), login)));
    add_own_login(sentinel.own_login(), vantage);
}

/// `masterauth` goes to the primary, and to replicas that have themselves logged in as its user.
fn add_server(server: &mut Server, port: u16, vantage: &mut Vantage) {
    let mut report = Report::default();
    info::write_sections(server, &[b"default"], &mut report);
    let info = report.into_string();
    let config = &server.process.config;
    let clients = || server.sessions.clients.iter();

    // The other nodes know it by the addresses at which their connections end.
    let links = clients().filter(|it| matches!(it.kind, Kind::Replica | Kind::Primary));
    let ends = links.filter_map(|it| it.socket.as_ref()?.connection.local().ok()?.ip());
    let aliases = ends.map(|ip| Address { host: Host::Ip(ip.to_canonical()), port }.to_string());
    let listener = server.listeners.local_address(port);
    vantage.own.extend(aliases.filter_map(|alias| Some((alias, listener?))));

    if let Some(password) = &config.primaryauth {
        let user = config.primaryuser.as_deref().unwrap_or(b"default");
        let is_that_user = |replica: &Client| replica.login.user_name() == user;
        let are_trusted = !server.access.users.is_open()
            && clients().filter(|it| it.kind == Kind::Replica).all(is_that_user);
        let replicas = connected_replicas(&info).filter(|_| are_trusted);
        let trusted = replicas.chain(config.replicaof.as_ref().and_then(Address::of));
        let login = (config.primaryuser.clone(), password.clone());
        vantage.logins.extend(trusted.map(|address| (address.to_string(), login.clone())));
    }
    add_own_login(config.requirepass.clone().map(|password| (None, password)), vantage);
    vantage.subject = Subject::Server { info };
}

fn add_own_login(login: Option<Login>, vantage: &mut Vantage) {
    let Some(login) = login else { return };
    vantage.logins.extend(vantage.own.keys().map(|address| (address.clone(), login.clone())));
}

fn connected_replicas(info: &str) -> impl Iterator<Item = Address> {
    let listed = Info::parse(info.as_bytes()).map(|info| info.replicas).unwrap_or_default();
    let turned_away: Vec<_> = wire::turned_away(info).collect();
    listed.into_iter().map(|(address, _)| address).filter(move |it| !turned_away.contains(it))
}
