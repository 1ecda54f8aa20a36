//! The paths, and what each answers.

use std::time::Instant;

use super::response::{self, Code, Response};
use crate::desks::Desks;
use crate::{metrics, page};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Page,
    Live,
    Ready,
    Primary,
    Replica,
    SafeToStop,
    Metrics,
    Status,
}

const PATHS: [(&str, Route); 8] = [
    ("/", Route::Page),
    ("/live", Route::Live),
    ("/ready", Route::Ready),
    ("/primary", Route::Primary),
    ("/replica", Route::Replica),
    ("/safe-to-stop", Route::SafeToStop),
    ("/metrics", Route::Metrics),
    ("/status", Route::Status),
];

impl Route {
    pub const DESKS: usize = 3;

    /// No refusal repeats anything of the request.
    pub fn find(method: &str, target: &str) -> Result<Self, Response> {
        if !response::METHODS.contains(&method) {
            return Err(response::text(Code::WrongMethod, "This port is read-only. Use GET."));
        }
        let path = target.split_once('?').map_or(target, |(path, _query)| path);
        let found = PATHS.into_iter().find(|(known, _)| *known == path);
        found.map(|(_, route)| route).ok_or_else(|| {
            let paths = PATHS.map(|(path, _)| path).join(" ");
            response::text(Code::NotFound, &format!("There is no such path. These exist: {paths}"))
        })
    }

    /// The number of the desk that answers it, if any.
    pub fn desk(self) -> Option<usize> {
        match self {
            Self::Page | Self::Live => None,
            Self::Ready | Self::Primary | Self::Replica => Some(0),
            Self::Metrics => Some(1),
            Self::SafeToStop | Self::Status => Some(2),
        }
    }

    /// `None` while its desk is at work.
    pub fn answer(self, desks: &mut Desks, asked_at: Instant) -> Option<Response> {
        Some(match self {
            Self::Page => Response {
                policy: Some(page::policy()),
                ..Response::new(Code::Ok, "text/html; charset=utf-8", page::html())
            },
            Self::Live => response::text(Code::Ok, "This process is running."),
            Self::Ready => response::verdict(&desks.probes.answer_since(asked_at)?.ready),
            Self::Primary => response::verdict(&desks.probes.answer_since(asked_at)?.primary),
            Self::Replica => response::verdict(&desks.probes.answer_since(asked_at)?.replica),
            Self::SafeToStop => {
                response::verdict(&desks.survey.answer_since(asked_at)?.safe_to_stop)
            }
            Self::Metrics => {
                let text = desks.metrics.answer_since(asked_at)?;
                Response::new(Code::Ok, metrics::MEDIA_TYPE, text.clone())
            }
            Self::Status => {
                let (code, json) = response::split(&desks.survey.answer_since(asked_at)?.status);
                Response::new(code, "application/json", format!("{json}\n"))
            }
        })
    }
}
