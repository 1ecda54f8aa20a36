//! A survey as a tree for people, and as JSON for scripts.

use serde_json::{Value, json};

use super::differences::{self, Difference};
use super::failure::Failure;
use super::survey::{Group, Sentinel, Server, Survey};
use super::verdict::{self, Verdict};
use super::{history, recovery};
use crate::dial::Fields;

const BAR_WIDTH: u64 = 20;

pub fn tree(survey: &Survey) -> String {
    match survey {
        Ok(groups) => {
            groups.iter().map(|group| draw_group(group).join("\n")).collect::<Vec<_>>().join("\n\n")
        }
        Err(cause) => format!("Can't look at {cause}"),
    }
}

pub fn json(survey: &Survey) -> String {
    let group = |group: &Group| {
        let Verdict { obstacles, warnings, unverified } = verdict::judge(group);
        let differences = differences::find(&group.servers());
        json!({
            "name": group.name,
            "primary": server_json(&group.primary, None),
            "sentinels": group.sentinels.iter().map(sentinel_json).collect::<Value>(),
            "durability": verdict::durability(group),
            "recovery": recovery::advice(group),
            "failover_would_succeed": obstacles.is_empty(),
            "obstacles": obstacles,
            "warnings": warnings,
            "unverified": unverified,
            "failovers": history::json(group),
            "differences": differences.iter().map(difference_json).collect::<Value>(),
        })
    };
    match survey {
        Ok(groups) => json!({ "groups": groups.iter().map(group).collect::<Value>() }).to_string(),
        Err(cause) => json!({ "error": cause }).to_string(),
    }
}

fn draw_group(group: &Group) -> Vec<String> {
    let mut lines = Vec::from_iter(group.name.as_ref().map(|name| format!("Group {name}")));
    lines.extend(draw_server(&group.primary, None));
    lines.extend(group.sentinels.iter().map(|sentinel| draw_sentinel(sentinel, &group.primary)));
    lines.extend(verdict::durability(group).map(|state| format!("Durability quorum: {state}.")));
    let Verdict { obstacles, warnings, unverified } = verdict::judge(group);
    let differences = differences::find(&group.servers()).iter().map(draw_difference).collect();
    for (title, entries) in [
        ("Past failovers:", history::draw(group)),
        ("The servers differ, so a failover may change:", differences),
        ("Warnings:", warnings),
        ("Not verified:", unverified),
    ] {
        lines.extend((!entries.is_empty()).then(|| title.to_owned()));
        lines.extend(entries.iter().map(|entry| format!("  {entry}")));
    }
    lines.push(format!(
        "A failover would {}succeed now.",
        if obstacles.is_empty() { "" } else { "NOT " }
    ));
    lines.extend(obstacles.iter().map(|obstacle| format!("  {obstacle}")));
    lines.extend(recovery::advice(group));
    lines
}

fn draw_server(server: &Server, upstream: Option<&Fields>) -> Vec<String> {
    let summary = match &server.info {
        Ok(info) => describe(info, upstream).join(", "),
        Err(failure) => failure.to_string(),
    };
    let mut lines = vec![format!("{}  {summary}", server.address)];
    for (index, replica) in server.replicas.iter().enumerate() {
        let (branch, indent) = if index + 1 == server.replicas.len() {
            ("└─ ", "   ")
        } else {
            ("├─ ", "│  ")
        };
        let prefixes = [branch].into_iter().chain(std::iter::repeat(indent));
        lines.extend(
            prefixes
                .zip(draw_server(replica, server.info.as_ref().ok()))
                .map(|(prefix, line)| format!("{prefix}{line}")),
        );
    }
    lines
}

fn describe(info: &Fields, upstream: Option<&Fields>) -> Vec<String> {
    let mut parts = vec![role(info).to_owned(), info.software(), format!("{} keys", keys(info))];
    if info.text("loading") == "1" {
        parts.push(format!(
            "loading {}",
            bar(info.number("loading_loaded_bytes"), info.number("loading_total_bytes"))
        ));
    } else if info.text("master_sync_in_progress") == "1" {
        parts.push(format!(
            "syncing {}",
            bar(info.number("master_sync_read_bytes"), info.number("master_sync_total_bytes"))
        ));
    } else if info.text("master_link_status") == "down" {
        parts.push(format!("link to {} DOWN", info.address("master_host", "master_port")));
    } else if let Some(lag) = lag_bytes(info, upstream) {
        parts.push(format!("link up, {lag} bytes behind"));
    } else if info.text("master_link_status") == "up" {
        parts.push("link up".into());
    }
    parts.extend(
        info.number("slave_priority").filter(|&it| it != 100).map(|it| format!("priority {it}")),
    );
    parts.extend(info.0.get("quorum_status").cloned());
    parts.extend(info.0.get("quorum_role").filter(|role| *role == "learner").cloned());
    parts.extend(verdict::trouble(info));
    let set_aside = info.number("set_aside_count").filter(|&count| count > 0);
    parts.extend(set_aside.map(|count| format!("{count} set aside")));
    parts
}

fn draw_sentinel(sentinel: &Sentinel, primary: &Server) -> String {
    let summary = match &sentinel.view {
        Err(failure) => failure.to_string(),
        Ok(view) => match (view.listings.primary.address("ip", "port"), &view.obstacle) {
            (named, _) if named != primary.address => format!("names another primary, {named}"),
            (_, Some(obstacle)) => obstacle.clone(),
            (_, None) => format!(
                "ready, quorum {}, epoch {}",
                view.listings.primary.text("quorum"),
                view.listings.primary.text("config-epoch")
            ),
        },
    };
    format!("Sentinel {}  {summary}", sentinel.address)
}

fn draw_difference(difference: &Difference) -> String {
    let side = |(value, addresses): &(String, Vec<String>)| {
        let value = if value.is_empty() { "none" } else { value };
        format!("{value} on {}", addresses.join(", "))
    };
    let sides: Vec<_> = difference.values.iter().map(side).collect();
    format!("{}: {}", difference.subject, sides.join("; "))
}

fn difference_json(difference: &Difference) -> Value {
    let values = difference.values.iter();
    let values = values.map(|(value, servers)| json!({ "value": value, "servers": servers }));
    json!({ "subject": difference.subject, "values": values.collect::<Value>() })
}

fn failure_json(address: &str, failure: &Failure) -> Value {
    json!({ "address": address, "error": failure.cause(), "down": failure.is_down() })
}

fn server_json(server: &Server, upstream: Option<&Fields>) -> Value {
    let replicas: Value =
        server.replicas.iter().map(|it| server_json(it, server.info.as_ref().ok())).collect();
    match &server.info {
        Err(failure) => {
            let mut value = failure_json(&server.address, failure);
            value["replicas"] = replicas;
            value
        }
        Ok(info) => json!({
            "address": server.address,
            "role": role(info),
            "software": info.software(),
            "keys": keys(info),
            "loading": info.text("loading") == "1",
            "offset": info.number("master_repl_offset"),
            "link": info.0.get("master_link_status"),
            "lag_bytes": lag_bytes(info, upstream),
            "priority": info.number("slave_priority"),
            "sync_read_bytes": info.number("master_sync_read_bytes"),
            "sync_total_bytes": info.number("master_sync_total_bytes"),
            "quorum_status": info.0.get("quorum_status"),
            "quorum_role": info.0.get("quorum_role"),
            "trouble": verdict::trouble(info),
            "set_aside": info.number("set_aside_count"),
            "replicas": replicas,
        }),
    }
}

fn sentinel_json(sentinel: &Sentinel) -> Value {
    match &sentinel.view {
        Err(failure) => failure_json(&sentinel.address, failure),
        Ok(view) => {
            json!({ "address": sentinel.address, "primary": view.listings.primary.address("ip", "port"), "obstacle": view.obstacle })
        }
    }
}

fn role(info: &Fields) -> &'static str {
    if info.text("role") == "master" { "primary" } else { "replica" }
}

/// Each of them also reports a version of Redis.
fn keys(info: &Fields) -> u64 {
    let count = |line: &String| line.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok();
    info.0.values().filter_map(count).fold(0, u64::saturating_add)
}

fn lag_bytes(info: &Fields, upstream: Option<&Fields>) -> Option<u64> {
    Some(upstream?.number("master_repl_offset")?.saturating_sub(info.number("slave_repl_offset")?))
}

/// A snapshot that is streamed has no known size.
fn bar(done: Option<u64>, total: Option<u64>) -> String {
    let done = done.unwrap_or(0);
    let Some(total) = total.filter(|&total| total > 0) else {
        return format!("{done} bytes so far");
    };
    let share =
        |whole: u64| (u128::from(done.min(total)) * u128::from(whole) / u128::from(total)) as usize;
    format!(
        "[{:.<width$}] {}%",
        "#".repeat(share(BAR_WIDTH)),
        share(100),
        width = BAR_WIDTH as usize
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bar_shows_the_share_that_is_done() {
        assert_eq!(super::bar(Some(25), Some(100)), "[#####...............] 25%");
        assert_eq!(super::bar(Some(u64::MAX), Some(1)), "[####################] 100%");
        assert_eq!(super::bar(Some(7), Some(0)), "7 bytes so far");
    }
}
