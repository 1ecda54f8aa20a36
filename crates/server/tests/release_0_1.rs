//! The exports of release 0.1 that the server itself no longer uses. Nothing else would notice if
//! one were removed, or changed its signature or its meaning.

#![allow(deprecated, clippy::disallowed_methods, clippy::disallowed_types)]

use std::fs::File;
use std::io;
use std::net::{IpAddr, TcpStream};
use std::time::Instant;

use acl::{Catalog, User};
use config::{Mode, Sources};
use event_loop::{EventLoop, Resolver, tls};
use persistence::aof::Folder;
use persistence::file::TempFile;
use replication::{Address, Mark, Memory, Position, Replication};
use sentinel::{Sentinel, Time};

type Addresses = Result<Vec<IpAddr>, String>;

// These are checked as they compile.
const _: fn(&mut Replication, Instant, Option<Position>, Option<Address>) = Replication::start;
const _: fn(&mut Replication, Instant, usize) = Replication::handle_loaded;
const _: fn(&mut Replication, Option<Memory>, Option<Position>, Option<Mark>) =
    Replication::require_quorum;
const _: fn(&mut Replication) = Replication::trust_data;
const _: fn(&User, &[u8]) -> bool = User::may_read;
const _: fn(&mut Sentinel, Time, &str, Addresses) = Sentinel::handle_resolved;
const _: fn(&mut Folder) -> io::Result<File> = Folder::add_increment;
const _: fn(&mut Folder) -> io::Result<File> = Folder::resume_increment;
const _: fn(&TempFile) -> io::Result<File> = TempFile::handle;
const _: fn(&tls::Context, TcpStream) -> bool = |context, stream| context.wrap(stream).is_ok();

fn load(arguments: &[&str]) -> Result<config::Loaded, config::ConfigError> {
    config::load(Mode::Server, &Sources::from_arguments(arguments)?)
}

#[test]
fn a_configuration_fails_with_its_first_error() {
    assert!(Sources::from_arguments(["--logfile \"open"]).is_err());
    let error = load(&["--hz", "often", "--maxmemory", "lots"]).unwrap_err();
    assert!(error.message.contains("hz"), "{error}");
    assert_eq!(load(&["--vm-enabled", "no"]).unwrap().warnings.len(), 1);
}

#[test]
fn a_check_fails_if_a_start_would() {
    let check = |arguments| server::check(Mode::Server, &load(arguments).unwrap());
    check(&["--user", "app", "+get"]).unwrap();
    assert!(check(&["--user", "app", "+nosuch"]).is_err());
}

#[test]
fn a_user_reads_all_keys_if_any_selector_does() {
    let catalog = Catalog::default();
    let user = |rule| User::new(&catalog, false).with(&[rule], &catalog).unwrap();
    assert!(user("(%R~*)").reads_all_keys());
    assert!(!user("~a*").reads_all_keys());
}

#[test]
fn the_resolver_gives_addresses_without_ports() {
    let event_loop = EventLoop::new().unwrap();
    let mut resolver = Resolver::new(event_loop.handle().waker());
    resolver.resolve("127.0.0.1", 7);
    let addresses: Addresses = Ok(vec![IpAddr::from([127, 0, 0, 1])]);
    assert_eq!(resolver.poll(), Some((7, addresses)));
}
