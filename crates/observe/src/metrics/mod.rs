//! From lines like those of `INFO` to Prometheus's text format.
//!
//! To add a metric, add its row to `table`, and its line to `docs/monitoring.md`.

mod row;
mod table;

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use self::row::{Fields, Row, Sample};

pub(crate) const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A row whose field is missing gives nothing.
pub(crate) fn render(lines: &str) -> String {
    let fields: Fields<'_> = wire::info_fields(lines).collect();
    let families: Vec<_> = table::rows().filter_map(|row| family(row, &fields)).collect();
    TextEncoder::new().encode_to_string(&families).expect("each family has a name and a sample")
}

fn family(row: &Row, fields: &Fields<'_>) -> Option<MetricFamily> {
    let samples = row.samples(fields);
    if samples.is_empty() {
        return None;
    }
    let mut family = MetricFamily::default();
    family.set_name(row.name.to_owned());
    family.set_help(row.help());
    family.set_field_type(if row.is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
    family.set_metric(samples.into_iter().map(|sample| metric(row, sample)).collect());
    Some(family)
}

fn metric(row: &Row, (labels, value): Sample<'_>) -> Metric {
    let label = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    let mut metric = Metric::from_label(labels.into_iter().map(label).collect());
    if row.is_counter {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// The samples of one metric, from fields with spaces between them.
    #[track_caller]
    fn check(fields: &str, name: &str, expected: &[&str]) {
        let text = render(&fields.replace(' ', "\r\n"));
        let samples = text.lines().filter_map(|line| line.strip_prefix(name));
        let samples: Vec<_> = samples.filter(|rest| rest.starts_with([' ', '{'])).collect();
        assert_eq!(samples, expected);
    }

    #[test]
    fn numbers_words_and_units_are_converted() {
        check("used_memory:12", "redis_memory_used_bytes", &[" 12"]);
        check("aof_last_write_status:err", "redis_aof_last_write_status", &[" 0"]);
        check("total_quorum_wait_usec:1500", "regent_quorum_wait_seconds_total", &[" 0.0015"]);
        check("quorum_role:learner", "regent_quorum_voter", &[" 0"]);
        check("used_memory:many", "redis_memory_used_bytes", &[]);
    }

    #[test]
    fn a_numbered_field_is_told_from_others_that_begin_alike() {
        let fields = "master_repl_offset:90 slave_priority:1 slave0:ip=::1,port=7,offset=50";
        check(fields, "regent_replica_lag_bytes", &[r#"{slave_ip="::1",slave_port="7"} 40"#]);
    }

    #[test]
    fn each_percentile_is_a_sample() {
        let expected = [r#"{cmd="get",quantile="50"} 1"#, r#"{cmd="get",quantile="99.9"} 2.5"#];
        check(
            "latency_percentiles_usec_get:p50=1,p99.9=2.5",
            "redis_latency_percentiles_usec",
            &expected,
        );
    }

    #[test]
    fn a_name_stays_within_its_label() {
        let expected = [r#"{master_name="a\"}\\=<b>"} 1"#];
        check(r#"sentinel_group0:name=a"}\=<b>,up=1"#, "regent_primary_up", &expected);
    }

    #[test]
    fn two_replicas_that_announce_one_address_make_one_series() {
        let fields = "master_repl_offset:9 slave0:ip=a,port=7,offset=5 slave1:ip=a,port=7,offset=6";
        check(fields, "regent_replica_lag_bytes", &[r#"{slave_ip="a",slave_port="7"} 4"#]);
    }

    #[test]
    fn no_name_is_used_twice() {
        let mut names = BTreeSet::new();
        table::rows().for_each(|row| assert!(names.insert(row.name), "{}", row.name));
    }

    #[test]
    fn the_manual_has_each_of_our_own_metrics() {
        let manual = include_str!("../../../../docs/monitoring.md");
        for row in table::rows().filter(|row| row.name.starts_with("regent_")) {
            assert!(manual.contains(&format!("`{}`", row.name)), "{}", row.name);
        }
    }
}
