use super::*;

const ID: &str = "b468c2b9e105c1fec1339f040234e1d0ca00f90d";

fn overlay(base: Config, text: &str) -> Result<Config, ConfigError> {
    let split = |line: &str| resp_codec::split_words(line.as_bytes()).unwrap();
    let lines: Vec<_> = text.lines().map(split).collect();
    base.overlaid(&lines.iter().map(|words| &words[1..]).collect::<Vec<_>>())
}

fn parse(text: &str) -> Result<Config, ConfigError> {
    overlay(Config::default(), text)
}

#[test]
fn every_directive_survives_a_rewrite() {
    let text = format!(
        "sentinel monitor m db0 6379 2
sentinel down-after-milliseconds m 5000
sentinel failover-timeout m 180000
sentinel parallel-syncs m 3
sentinel master-reboot-down-after-period m 0
sentinel can-failover m no
sentinel notification-script m \"/opt/my scripts/notify\"
sentinel client-reconfig-script m /opt/reconfigure
sentinel auth-user m watcher
sentinel auth-pass m \"line\\nbreak\\\"\"
sentinel rename-command m config SECRET
sentinel config-epoch m 4
sentinel leader-epoch m 5
sentinel known-replica m ::1 6380
sentinel known-sentinel m 10.0.0.2 26379 {ID}
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
sentinel announce-ip 10.0.0.1
sentinel announce-port 1234
sentinel sentinel-user peer
sentinel sentinel-pass secret
sentinel deny-scripts-reconfig no
sentinel state-config-file /var/lib/state.conf
sentinel myid {ID}
sentinel current-epoch 6"
    );
    assert_eq!(parse(&text).unwrap().render().join("\n"), text);
    let reversed: Vec<_> = text.lines().rev().collect();
    assert_eq!(parse(&reversed.join("\n")), parse(&text));
}

#[test]
fn an_old_file_is_rewritten_as_one_that_the_peers_accept() {
    let config = parse("sentinel monitor m db0 6379 2\nsentinel can-failover m yes").unwrap();
    let lines = config.render().join("\n");
    assert!(lines.contains("sentinel resolve-hostnames yes"), "{lines}");
    assert!(!lines.contains("can-failover"), "{lines}");
}

#[test]
fn a_bad_directive_is_named_with_its_cause() {
    for (line, cause) in [
        ("sentinel monitor m 10.0.0.2 1 1", "Duplicate master name"),
        ("sentinel monitor n 10.0.0.2 1 0", "Quorum must be 1"),
        ("sentinel monitor n 10.0.0.2 70000 1", "not a valid host and port"),
        ("sentinel monitor a,b 10.0.0.2 1 1", "cannot hold spaces, commas"),
        ("sentinel monitor n 10.0.0.2", "wrong number of arguments"),
        ("sentinel parallel-syncs other 1", "No such master with specified name: 'other'"),
        ("sentinel down-after-milliseconds m -5", "must be a positive integer"),
        ("sentinel can-failover m perhaps", "must be yes or no"),
        ("sentinel myid short", "must be 40"),
        ("sentinel frobnicate x 1", "unknown Sentinel directive 'frobnicate'"),
        ("sentinel", "unknown Sentinel directive ''"),
    ] {
        let error = parse(&format!("sentinel monitor m 10.0.0.1 1 1\n{line}")).unwrap_err();
        assert_eq!(error.index, 1, "{line}");
        assert!(error.cause.contains(cause), "{line}: {error}");
    }
}

#[test]
fn every_error_is_found_once_and_a_repeated_monitor_line_is_none() {
    let text = "monitor m 10.0.0.1 1 1\nmyid short\nmonitor n 10.0.0.1 1 0\nparallel-syncs n 1\n\
                monitor m 10.0.0.1 1 1\nfailover-timeout n soon\nauth-pass other secret";
    let split = |line: &str| resp_codec::split_words(line.as_bytes()).unwrap();
    let lines: Vec<_> = text.lines().map(split).collect();
    let faults = Config::default().overlay(&lines.iter().map(Vec::as_slice).collect::<Vec<_>>());
    assert_eq!(faults.errors.iter().map(|error| error.index).collect::<Vec<_>>(), [1, 2, 5, 6]);
}

#[test]
fn odd_values_that_the_peers_start_on_are_read() {
    for (written, meant) in [
        ("monitor n 10.0.0.2 06379 2.0", "monitor n 10.0.0.2 6379 2"),
        ("down-after-milliseconds m 5000ms", "down-after-milliseconds m 5000"),
        ("failover-timeout m +60000;", "failover-timeout m 60000"),
        ("rename-command m config \"\"", "rename-command m config config"),
        ("parallel-syncs m 0", "parallel-syncs m 1"),
        ("announce-port \"\"", "announce-port 0"),
    ] {
        let config = |line| parse(&format!("sentinel monitor m 10.0.0.1 1 1\nsentinel {line}"));
        assert_eq!(config(written).unwrap(), config(meant).unwrap());
    }
}

#[test]
fn turning_resolving_off_while_names_are_in_use_leaves_a_file_that_starts() {
    let mut config = parse("sentinel monitor m db0 6379 2").unwrap();
    config.options.set(b"resolve-hostnames", b"no").unwrap();
    assert_eq!(parse(&config.render().join("\n")).unwrap().groups, config.groups);
}

#[test]
fn names_are_refused_when_resolving_is_off() {
    let error = parse("sentinel monitor m db0 1 1\nsentinel resolve-hostnames no").unwrap_err();
    assert_eq!(error.index, 0);
}

#[test]
fn a_state_file_holds_changes_and_lets_other_edits_through() {
    let base = "sentinel monitor m 10.0.0.1 1 2\nsentinel auth-pass m old\n\
                sentinel rename-command m config x\nsentinel down-after-milliseconds m 5000";
    let changes = "sentinel monitor m 10.0.0.2 1 2\nsentinel config-epoch m 1\n\
                   sentinel auth-pass m \"\"\nsentinel rename-command m config config";
    let running = overlay(parse(base).unwrap(), changes).unwrap();
    let state = running.render_over(&parse(base).unwrap()).join("\n");
    assert_eq!(overlay(parse(base).unwrap(), &state).unwrap(), running);

    let edited = overlay(parse(&base.replace("5000", "700")).unwrap(), &state).unwrap();
    assert_eq!(edited.groups[0].options.down_after_ms, Some(700));
    assert_eq!(edited.groups[0].primary.to_string(), "10.0.0.2:1");
}

#[test]
fn histories_are_kept_in_comments_which_never_stop_a_start() {
    let mut config = parse("sentinel monitor m 10.0.0.1 1 1").unwrap();
    let note = format!("#sentinel known-histories m {ID} abc");
    let others = ["#sentinel known-histories gone abc", "#sentinel known-histories ", "# other"];
    config.read_notes(others.into_iter().chain([note.as_str()]));
    assert_eq!(config.render_notes(), [note]);
}

#[test]
fn the_memory_is_kept_in_comments_which_never_stop_a_start() {
    let facts = [
        "m quorum-group 7c634b6468fec329270c0caf7af6651825493bef",
        "m primary [::1]:2 7",
        "m newcomer 10.0.0.1:1",
        "m server db:3 def",
        "m server 10.0.0.4:4",
        "m sentinel 10.0.0.5:5",
        "m left 10.0.0.6:6",
        "gone removed 3",
        "gone history abc",
        "gone server 10.0.0.7:7",
    ];
    let misfits = ["", "m", "m server", "m primary a:1 x", "m later a:1", "other server a:1"];
    let line = |fact: &&str| format!("{MEMORY_PREFIX}{fact}");
    let lines: Vec<_> = facts.iter().chain(&misfits).map(line).collect();
    let mut config = parse("sentinel monitor m 10.0.0.1 1 1").unwrap();
    config.read_notes(lines.iter().map(String::as_str));
    assert_eq!(config.render_memory(), lines[..facts.len()]);
    assert_eq!(config.groups.len(), 1);
}

#[test]
fn the_memory_keeps_only_the_newest_members_and_groups() {
    let mut config = parse("sentinel monitor m 10.0.0.1 1 1").unwrap();
    for number in 1..=1000 {
        let facts = [
            format!("m server a:{number}"),
            format!("m sentinel b:{number}"),
            format!("g{number} removed 0"),
        ];
        let lines = facts.map(|fact| format!("{MEMORY_PREFIX}{fact}"));
        config.read_notes(lines.iter().map(String::as_str));
    }
    let lines = config.render_memory();
    assert_eq!(lines.len(), 32 + 32 + 256);
    assert_eq!(lines.iter().filter(|line| line.contains("1000")).count(), 3);
}
