//! A real Prometheus, with the rules of `conf/prometheus`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Command;

use regent_tests::{Node, Port, Process, http, on_path, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../conf/prometheus/alerts.yml");
/// It takes the place of each rule's `for`. A healthy group must then be well for nearly every scrape.
pub const HOLD_SECS: u32 = 3;
pub const SCRAPES_PER_SEC: u32 = 2;

pub struct Prometheus {
    _process: Process,
    port: Port,
    folder: TempDir,
}

impl Prometheus {
    /// Returns once it has scraped each node.
    pub fn watching<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let targets: Vec<_> = nodes.into_iter().map(|it| it.http_address().to_string()).collect();
        let interval = format!("{}ms", 1000 / SCRAPES_PER_SEC);
        let config = json!({
            "global": { "scrape_interval": interval, "evaluation_interval": interval },
            "rule_files": ["alerts.yml"],
            "scrape_configs": [{ "job_name": "regent", "static_configs": [{ "targets": targets }] }],
        });
        let folder = TempDir::with_prefix("regent-test-").unwrap();
        fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        fs::write(folder.path().join("alerts.yml"), hastened_rules()).unwrap();

        let port = Port::reserve();
        let mut command = Command::new(on_path("prometheus"));
        command.current_dir(folder.path());
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.arg(format!("--web.listen-address={}", port.address()));
        command.stderr(File::create(folder.path().join("log")).unwrap());
        let prometheus = Self { _process: Process::spawn(&mut command).unwrap(), port, folder };
        wait_until("Prometheus is ready", || {
            http::get(prometheus.port.address(), "/-/ready").is_ok_and(|it| it.code == 200)
        });
        prometheus.wait_for(&format!("count(redis_up == 1) == {}", targets.len()));
        prometheus
    }

    /// Waits until an expression has a result, and returns the first.
    #[track_caller]
    pub fn wait_for(&self, expression: &str) -> f64 {
        let found = regent_tests::wait_for(expression, || self.query(expression).pop());
        found["value"][1].as_str().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_alert(&self, name: &str) {
        wait_until(&format!("{name} fires"), || self.is_firing(name));
    }

    /// A template that fails leaves its error in the summary.
    #[track_caller]
    pub fn is_firing(&self, name: &str) -> bool {
        let data = self.get("/api/v1/alerts");
        let mut alerts = data["alerts"].as_array().unwrap().iter();
        let found = alerts.find(|it| it["labels"]["alertname"] == name && it["state"] == "firing");
        found.inspect(|alert| check_summary(alert)).is_some()
    }

    /// The name of each alert that has fired since the start.
    pub fn fired(&self) -> BTreeSet<String> {
        let series = self.query(r#"count_over_time(ALERTS{alertstate="firing"}[1h])"#);
        series.iter().map(|it| it["metric"]["alertname"].as_str().unwrap().to_owned()).collect()
    }

    /// Waits until every rule has had the time to fire.
    pub fn wait_for_verdicts(&self) {
        let scrapes = self.wait_for("min(count_over_time(up[1h]))");
        let more = (HOLD_SECS + 2) * SCRAPES_PER_SEC;
        self.wait_for(&format!("min(count_over_time(up[1h])) > {scrapes} + {more}"));
        let data = self.get("/api/v1/rules");
        for rule in data["groups"][0]["rules"].as_array().unwrap() {
            assert_eq!(rule["health"], "ok", "{rule}");
        }
    }

    #[track_caller]
    fn query(&self, expression: &str) -> Vec<Value> {
        let escaped: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        self.get(&format!("/api/v1/query?query={escaped}"))["result"].as_array().unwrap().clone()
    }

    #[track_caller]
    fn get(&self, path: &str) -> Value {
        let answer = http::get(self.port.address(), path).unwrap();
        assert_eq!(answer.code, 200, "{answer:?}");
        serde_json::from_str::<Value>(&answer.body).unwrap()["data"].take()
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let alerts = http::get(self.port.address(), "/api/v1/alerts").map(|it| it.body);
            eprintln!("{alerts:?}\n{:?}", fs::read_to_string(self.folder.path().join("log")));
        }
    }
}

fn hastened_rules() -> String {
    let hasten = |line: &str| match line.split_once("for: ") {
        Some((indent, _)) if indent.trim().is_empty() => format!("{indent}for: {HOLD_SECS}s\n"),
        _ => format!("{line}\n"),
    };
    fs::read_to_string(RULES).unwrap().lines().map(hasten).collect()
}

#[track_caller]
fn check_summary(alert: &Value) {
    let summary = alert["annotations"]["summary"].as_str().unwrap();
    let has_gap = summary.starts_with(' ') || summary.contains("  ");
    assert!(!has_gap && !summary.contains(['<', '{']), "{summary}");
}
