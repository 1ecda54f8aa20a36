//! Commands that some peer has and Regent lacks.
//!
//! ACL rules and `rename-command` may name them, to no effect, so that a peer's files start. They
//! are listed so that a misspelt name, which would leave a command open, is still refused.

/// Patterns, in the form that ACL rules take.
const ABSENT: &str = "
    @array cluster|* clusterscan host: post stralgo trimslots
    hotkeys hotkeys|get hotkeys|help hotkeys|reset hotkeys|start hotkeys|stop
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget armset
    arnext arop arring arscan arseek arset
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim";

pub fn is_absent(name: &[u8]) -> bool {
    let mut patterns = ABSENT.split_whitespace();
    patterns.any(|pattern| resp_codec::glob::matches_ignoring_case(pattern.as_bytes(), name))
}
