//! The page, in Chromium. The steps are in `clients/page.js`.

use std::process::Command;

use regent_tests::{Node, on_path};

use super::start_patient_members;
use crate::clients::{CLIENTS, run};

#[test]
fn the_page_follows_a_failover_and_shows_names_as_text() {
    let members = start_patient_members(|launch| launch);
    let old = members.primary();
    let (primary, watcher) = (&members.servers[old], &members.servers[(old + 1) % 3]);

    let name = "<img/src=x/onerror=alert(1)>";
    let server = Node::primary().start();
    let lines = format!("sentinel monitor {name} 127.0.0.1 {} 1", server.port());
    let sentinel = Node::sentinel(&lines).http().start();

    let mut command = Command::new("timeout");
    command.current_dir(CLIENTS);
    command.args(["180", "node", "page.js"]).arg(on_path("chromium-headless-shell"));
    command.args([watcher.http_address(), primary.address()].map(|it| it.to_string()));
    command.args([primary.pid(), watcher.pid()].map(|pid| pid.to_string()));
    run(command.arg(sentinel.http_address().to_string()).arg(name));
}
