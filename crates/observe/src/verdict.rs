//! What the probes answer.

/// Yes or no, with the reason in whole sentences.
pub type Verdict = Result<String, String>;

/// Those that a node can answer without asking another.
#[derive(Debug, Clone)]
pub struct Probes {
    pub ready: Verdict,
    pub primary: Verdict,
    pub replica: Verdict,
}
