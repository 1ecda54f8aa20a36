//! Moments, as an operator writes and reads them.

use std::time::SystemTime;

use jiff::{Span, SpanRelativeTo, Timestamp};
use keyspace::UnixMs;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    At(UnixMs),
    Ago { ms: i64 },
}

/// A date with nanoseconds and an offset takes 35.
const MAX_LEN: usize = 64;

impl Moment {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_LEN {
            return Err(format!("a time has at most {MAX_LEN} characters"));
        }
        if let Ok(time) = text.parse::<Timestamp>() {
            return Ok(Self::At(UnixMs(time.as_millisecond())));
        }
        let span = text.parse::<Span>().ok();
        let ago = span.and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
        let ms = ago.and_then(|ago| i64::try_from(ago.as_millis().abs()).ok());
        ms.map(|ms| Self::Ago { ms }).ok_or_else(|| {
            "expected a time with its offset, such as 2026-01-31T14:05:00Z or \
             2026-01-31T15:05:00.250+01:00, or a time ago, such as 90s, 10m or 1h30m"
                .into()
        })
    }

    pub fn resolve(self, now: UnixMs) -> UnixMs {
        match self {
            Self::At(time) => time,
            Self::Ago { ms } => UnixMs(now.0.saturating_sub(ms)),
        }
    }
}

/// In UTC, and in a form that [`Moment::parse`] reads.
pub fn show(time: UnixMs) -> String {
    match Timestamp::from_millisecond(time.0) {
        Ok(time) => format!("{time:.3}"),
        Err(_) => format!("{} ms after 1970", time.0),
    }
}

pub(crate) fn now() -> UnixMs {
    of_system(SystemTime::now())
}

pub(crate) fn of_system(time: SystemTime) -> UnixMs {
    UnixMs(time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |it| it.as_millis() as i64))
}

/// The last moment that does not have the writes of `time`.
pub(crate) fn just_before(time: UnixMs) -> UnixMs {
    UnixMs(time.0.saturating_sub(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_is_a_date_with_any_offset_or_a_time_ago() {
        let now = UnixMs(1_769_868_300_000);
        for (text, expected) in [
            ("2026-01-31T14:05:00Z", "2026-01-31T14:05:00.000Z"),
            ("2026-01-31t14:05:00.1239z", "2026-01-31T14:05:00.123Z"),
            ("2026-01-31 19:35:00.5+05:30", "2026-01-31T14:05:00.500Z"),
            ("2026-01-31T06:05:00-08:00", "2026-01-31T14:05:00.000Z"),
            ("10m", "2026-01-31T13:55:00.000Z"),
            ("1h30m ago", "2026-01-31T12:35:00.000Z"),
            ("2d", "2026-01-29T14:05:00.000Z"),
            ("250ms", "2026-01-31T14:04:59.750Z"),
        ] {
            assert_eq!(show(Moment::parse(text).unwrap().resolve(now)), expected, "{text}");
        }
    }

    #[test]
    fn what_could_mean_two_moments_is_refused() {
        for text in ["", "10", "14:05", "2026-01-31", "2026-01-31T14:05:00", "1mo", "yesterday"] {
            assert!(Moment::parse(text).is_err(), "{text}");
        }
    }
}
