//! Cuts a failing episode down to a few steps.

use crate::episode::Episode;
use crate::pair::Pair;

/// Drops ever shorter runs of steps for as long as some difference remains. Returns that one.
pub fn shrink(pair: &mut Pair, episode: &mut Episode, mut difference: String) -> String {
    let mut run_len = episode.steps.len();
    loop {
        run_len = run_len.div_ceil(2);
        let len_before = episode.steps.len();
        // From the end, since nothing after the first difference is needed.
        let mut end = len_before;
        while end > 0 {
            let start = end.saturating_sub(run_len);
            let dropped: Vec<_> = episode.steps.drain(start..end).collect();
            match pair.run(episode) {
                Err(remaining) => difference = remaining,
                Ok(()) => drop(episode.steps.splice(start..start, dropped)),
            }
            end = start;
        }
        if run_len <= 1 && episode.steps.len() == len_before {
            return difference;
        }
    }
}
