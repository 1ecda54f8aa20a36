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
    let ratio = median(&samples[0]) / median(better_peer(samples, better));
    print_row(case, samples, better, ratio, extra);
}

/// For rates that were taken in turns. The ratio is the median of each round's own, so that a
/// change in the machine's pace between rounds cancels out.
pub fn paired_row(case: &str, rates: &[Vec<f64>], extra: &[String]) {
    let pairs = rates[0].iter().zip(better_peer(rates, Better::Higher));
    let ratios: Vec<_> = pairs.map(|(own, other)| own / other).collect();
    print_row(case, rates, Better::Higher, median(&ratios), extra);
}

pub fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

fn better_peer(samples: &[Vec<f64>], better: Better) -> &[f64] {
    let by_median = |one: &&Vec<f64>, other: &&Vec<f64>| median(one).total_cmp(&median(other));
    let best = match better {
        Better::Higher => samples[1..].iter().max_by(by_median),
        Better::Lower => samples[1..].iter().min_by(by_median),
    };
    best.expect("there is a peer")
}

fn print_row(case: &str, samples: &[Vec<f64>], better: Better, ratio: f64, extra: &[String]) {
    if samples.len() == crate::PROGRAMS.len() {
        let advantage = match better {
            Better::Higher => ratio,
            Better::Lower => 1.0 / ratio,
        };
        ADVANTAGES.lock().push((case.to_owned(), advantage));
    }
    let mut cells: Vec<_> = samples.iter().map(|samples| spread(samples)).collect();
    cells.push(format!("{ratio:.2}×"));
    println!("| {case} | {} |", [&cells, extra].concat().join(" | "));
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
