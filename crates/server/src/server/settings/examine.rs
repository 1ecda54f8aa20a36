//! Whether a configuration would start, and what in it does nothing. A start, `--check-config` and
//! each rewrite of the config file all ask here.

use std::path::Path;

use config::{Config, ConfigError, Findings, Loaded, Mode, Origin};
use platform::fs;

use crate::access::Access;
use crate::process::{Tls, read_secrets};
use crate::sentinel;
use crate::server::commands;

/// It reads files and changes nothing. A Sentinel's scripts are sought from the working directory.
pub(crate) fn examine(mode: Mode, loaded: &Loaded) -> Findings {
    let mut findings = examine_text(mode, loaded);
    match Tls::load(&loaded.config.with_full_paths()) {
        Ok(tls) => findings.warnings.extend_from_slice(tls.warnings()),
        Err(message) => findings.errors.push(ConfigError { origin: Origin::Settings, message }),
    }
    findings
}

/// No command changes a Sentinel's certificates, so its votes need not wait while they are read.
pub(super) fn examine_rewritten(mode: Mode, loaded: &Loaded) -> Findings {
    match mode {
        Mode::Server => examine(mode, loaded),
        Mode::Sentinel => examine_text(mode, loaded),
    }
}

/// All but the certificates, for a start, which loads those itself.
pub(crate) fn examine_text(mode: Mode, loaded: &Loaded) -> Findings {
    let config = loaded.config.with_full_paths();
    let mut findings = loaded.findings();
    let listens = check_listeners(&config);
    findings.note(listens.map_err(|message| ConfigError { origin: Origin::Settings, message }));
    if config.logfile.as_deref().and_then(Path::parent).is_some_and(|folder| !fs::is_dir(folder)) {
        let cause = "Can't open the log file: its folder does not exist";
        findings.errors.push(loaded.error_about("logfile", cause));
    }
    if config.group.is_some() {
        examine_secrets(&config, &mut findings);
    }
    let mut table = commands::table(mode);
    for rename in &loaded.renames {
        findings.note(commands::rename(&mut table, rename));
    }
    findings.append(Access::examine(&config, &loaded.users, &table));
    if mode == Mode::Sentinel {
        sentinel::read_config(loaded, &mut findings);
    }
    findings
}

fn examine_secrets(config: &Config, findings: &mut Findings) {
    match read_secrets(config) {
        Err(message) => findings.errors.push(ConfigError { origin: Origin::Settings, message }),
        Ok(secrets) if secrets.could_be_guessed() => {
            let warning = "The group's secret is under 16 bytes, and could be guessed. Make one \
                           with: openssl rand -hex 32";
            findings.warnings.push(warning.into());
        }
        Ok(secrets) if secrets.count() > 1 => {
            let warning = "Two secrets are valid. Remove the old one once every member has the new";
            findings.warnings.push(warning.into());
        }
        Ok(_) => {}
    }
}

fn check_listeners(config: &Config) -> Result<(), String> {
    let has_port = config.port != 0 || config.tls_port != 0;
    if config.unixsocket.is_none() && (!has_port || config.bind.is_empty()) {
        return Err(
            "Configured to not listen anywhere; set 'port' and 'bind', or 'unixsocket'".into()
        );
    }
    let sentinel_port =
        config.group.as_ref().and(config.sentinel_port_beside(config.replication_port()));
    let taken = [config.port, config.tls_port, config.primary_port, sentinel_port.unwrap_or(0)];
    if config.http_port != 0 && taken.contains(&config.http_port) {
        return Err(format!(
            "This node uses port {} already. Give 'http-port' another",
            config.http_port
        ));
    }
    Ok(())
}
