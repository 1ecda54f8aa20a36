//! How long the calls of one command took.

use hdrhistogram::Histogram;

/// Most calls take under a microsecond. Those are counted in an array, which costs a tenth of the
/// instructions that the histogram needs to find a bucket.
pub(crate) struct Durations {
    /// Indexed by nanoseconds.
    short: [u64; SHORT_NS],
    /// Grows with the longest call. At its full size, the first use of three commands would take
    /// over 100 kB of `maxmemory`.
    long: Histogram<u64>,
}

const SHORT_NS: usize = 1024;
/// The peers' range and precision, which dashboards are drawn for.
const LONGEST_NS: u64 = 1_000_000_000;
const SIGNIFICANT_DIGITS: u8 = 2;

impl Durations {
    #[cold]
    pub fn new() -> Box<Self> {
        let long = Histogram::new(SIGNIFICANT_DIGITS);
        Box::new(Self { short: [0; SHORT_NS], long: long.expect("the precision is valid") })
    }

    #[inline(always)]
    pub fn record(&mut self, ns: u64) {
        match self.short.get_mut(ns as usize) {
            Some(count) => *count += 1,
            None => self.long.record(ns.min(LONGEST_NS)).expect("it grows as needed"),
        }
    }

    /// Every call, in nanoseconds.
    pub fn histogram(&self) -> Histogram<u64> {
        let all = Histogram::new_with_bounds(1, LONGEST_NS, SIGNIFICANT_DIGITS);
        let mut all = all.expect("the bounds are valid");
        all.add(&self.long).expect("no call was recorded as longer than the bounds");
        for (ns, &count) in (0..).zip(&self.short).filter(|&(_, &count)| count > 0) {
            all.saturating_record_n(ns, count);
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_histogram_is_the_one_that_recording_each_call_gives() {
        let mut durations = Durations::new();
        let mut plain = durations.histogram();
        for ns in [0, 1, 80, 80, 1023, 1024, 5_000, 2 * LONGEST_NS] {
            durations.record(ns);
            plain.saturating_record(ns);
        }
        assert_eq!(durations.histogram(), plain);
        assert_eq!(plain.len(), 8);
    }

    #[test]
    fn a_command_whose_calls_are_quick_costs_less_than_a_full_histogram() {
        let mut durations = Durations::new();
        durations.record(50_000);
        let counts = SHORT_NS + durations.long.distinct_values();
        assert!(counts < durations.histogram().distinct_values(), "{counts}");
    }
}
