//! Numbers as the peers read them in a Sentinel's file: the leading digits, whatever follows.

use super::Word;
use super::options::number;

/// Gives each number among a directive's values its usual spelling, and returns a warning for each
/// that had another. A word that has no usable reading stays, to be refused.
pub(super) fn reread_numbers(name: &[u8], values: &mut [Word]) -> Vec<String> {
    let positions: &[usize] = match name {
        b"announce-port" | b"current-epoch" => &[0],
        b"down-after-milliseconds"
        | b"failover-timeout"
        | b"parallel-syncs"
        | b"master-reboot-down-after-period"
        | b"primary-reboot-down-after-period"
        | b"config-epoch"
        | b"leader-epoch" => &[1],
        b"known-replica" | b"known-slave" | b"known-sentinel" => &[2],
        b"monitor" => &[2, 3],
        _ => &[],
    };
    let mut warnings = Vec::new();
    for &position in positions {
        let Some(word) = values.get_mut(position) else { break };
        let reading = match (name, leading_number(word)) {
            (b"parallel-syncs", reading) => reading.unwrap_or(0).max(1),
            (
                b"announce-port"
                | b"master-reboot-down-after-period"
                | b"primary-reboot-down-after-period",
                None,
            ) => 0,
            (_, Some(reading)) => reading,
            (_, None) => continue,
        };
        if *word != number(reading) {
            warnings.push(format!("'{}' is read as {reading}", word.escape_ascii()));
            *word = number(reading);
        }
    }
    warnings
}

fn leading_number(word: &[u8]) -> Option<i128> {
    let word = word.trim_ascii_start();
    let sign_len = usize::from(word.starts_with(b"+") || word.starts_with(b"-"));
    let digit_count = word[sign_len..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&word[..sign_len + digit_count]).ok()?.parse().ok()
}
