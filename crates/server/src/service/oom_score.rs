//! `oom-score-adj`: which process the kernel ends first when memory runs out.

use std::io;

use config::{Config, OomScoreAdj};
use platform::fs;

#[derive(Default)]
pub(crate) struct OomScore {
    /// What the score was before it was first changed.
    inherited: Option<i32>,
}

const PATH: &str = "/proc/self/oom_score_adj";

impl OomScore {
    pub fn apply(&mut self, config: &Config) -> Result<(), String> {
        self.write(config).map_err(|error| format!("Failed to set current oom_score_adj: {error}"))
    }

    fn write(&mut self, config: &Config) -> io::Result<()> {
        if config.oom_score_adj == OomScoreAdj::No {
            return self
                .inherited
                .take()
                .map_or(Ok(()), |score| fs::write(PATH, score.to_string()));
        }
        let current = fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?;
        let inherited = *self.inherited.get_or_insert(current);
        let base = if config.oom_score_adj == OomScoreAdj::Relative { inherited } else { 0 };
        let score = base + config.oom_score_adj_values[usize::from(config.replicaof.is_some())];
        fs::write(PATH, score.clamp(-1000, 1000).to_string())
    }
}
