//! Rows of results, as Markdown.

use parking_lot::Mutex;

/// Every row so far that compares Regent with both peers, and how many times better it did.
pub static ADVANTAGES: Mutex<Vec<(String, f64)>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
pub enum Better {
    Higher,
    Lower,
}

pub fn header(columns: &[&str]) {
    println!("| {} |\n{}|", columns.join(" | "), "|---".repeat(columns.len()));
}

/// `samples` has Regent's first. The ratio is of its median to that of the better peer.
pub fn row(case: &str, samples: &[Vec<f64>], better: Better, extra: &[String]) {
    let medians: Vec<_> = samples.iter().map(|samples| median(samples)).collect();
    let peers = medians[1..].iter().copied();
    let best = match better {
        Better::Higher => peers.fold(f64::MIN, f64::max),
        Better::Lower => peers.fold(f64::MAX, f64::min),
    };
    if samples.len() == crate::PROGRAMS.len() {
        let advantage = match better {
            Better::Higher => medians[0] / best,
            Better::Lower => best / medians[0],
        };
        ADVANTAGES.lock().push((case.to_owned(), advantage));
    }
    let mut cells: Vec<_> = samples.iter().map(|samples| spread(samples)).collect();
    cells.push(format!("{:.2}×", medians[0] / best));
    println!("| {case} | {} |", [&cells, extra].concat().join(" | "));
}

pub fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

fn spread(samples: &[f64]) -> String {
    let show =
        |value: f64| format!("{value:.*}", usize::from(value < 100.0) + usize::from(value < 1.0));
    let extreme = |pick: fn(f64, f64) -> f64| show(samples.iter().copied().fold(samples[0], pick));
    match samples {
        [only] => show(*only),
        _ => format!("{} ({}–{})", show(median(samples)), extreme(f64::min), extreme(f64::max)),
    }
}
