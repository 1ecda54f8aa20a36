//! The threads that wait for a node's loop, or for the network, so that the port's own loop never does.
//!
//! A request gets an answer that was found after it came. Those that wait together share one, and each
//! desk rests between two, so no flood of requests makes more than a little work for the node.

use std::io;
use std::time::{Duration, Instant};

use event_loop::{Waker, Worker};
use platform::time::now;

use crate::window::Busy;
use crate::{NewSurveyor, Probes, Survey, Surveyor, Windows, metrics};

pub(crate) struct Desks {
    pub probes: Desk<Probes>,
    pub metrics: Desk<String>,
    pub survey: Desk<Survey>,
}

pub(crate) struct Desk<T> {
    worker: Worker<(), Dated<T>>,
    latest: Option<Dated<T>>,
}

/// What a desk has found out.
enum Finding<T> {
    Answered(T),
    /// The loop has not answered in time, and this says so.
    LoopIsBusy(T),
}

struct Dated<T> {
    /// It is as things stood at this time, or later.
    as_of: Instant,
    answer: T,
}

/// The figures take the loop some hundreds of microseconds, and the probes less.
const LOOP_REST: Duration = Duration::from_millis(10);
/// A survey has each Sentinel try each server.
const SURVEY_REST: Duration = Duration::from_millis(250);

impl Desks {
    pub fn spawn(
        windows: &Windows,
        surveyor: Option<NewSurveyor>,
        waker: &Waker,
    ) -> io::Result<Self> {
        let mut surveyor = surveyor.map(|new| new());
        let survey = move |windows: &Windows| survey(windows, surveyor.as_mut());
        Ok(Self {
            probes: Desk::spawn("http-probes", LOOP_REST, windows, waker, probes)?,
            metrics: Desk::spawn("http-metrics", LOOP_REST, windows, waker, measure)?,
            survey: Desk::spawn("http-survey", SURVEY_REST, windows, waker, survey)?,
        })
    }
}

impl<T: Send + 'static> Desk<T> {
    /// If there is no answer yet, the loop is woken when there may be.
    pub fn answer_since(&mut self, asked_at: Instant) -> Option<&T> {
        if let Some(found) = self.worker.poll() {
            self.latest = Some(found);
        }
        let fresh = self.latest.as_ref().filter(|latest| latest.as_of >= asked_at);
        if fresh.is_none() && self.worker.in_flight() == 0 {
            self.worker.send(());
        }
        fresh.map(|fresh| &fresh.answer)
    }

    fn spawn(
        name: &str,
        rest: Duration,
        windows: &Windows,
        waker: &Waker,
        mut find: impl FnMut(&Windows) -> Finding<T> + Send + 'static,
    ) -> io::Result<Self> {
        let windows = windows.clone();
        let mut rests_until = now();
        let work = move |()| {
            platform::thread::sleep(rests_until.saturating_duration_since(now()));
            let began_at = now();
            rests_until = began_at + rest;
            match find(&windows) {
                Finding::Answered(answer) => Dated { as_of: began_at, answer },
                // It still is, so whoever has asked meanwhile need not wait as long again.
                Finding::LoopIsBusy(answer) => Dated { as_of: now(), answer },
            }
        };
        Ok(Self { worker: Worker::spawn(name, waker.clone(), work)?, latest: None })
    }
}

fn probes(windows: &Windows) -> Finding<Probes> {
    match windows.node.ask(|it| &it.probes) {
        Ok(probes) => Finding::Answered(probes),
        Err(busy) => {
            let no = Err(busy.reason());
            Finding::LoopIsBusy(Probes { ready: no.clone(), primary: no.clone(), replica: no })
        }
    }
}

fn measure(windows: &Windows) -> Finding<String> {
    let guest = windows.guest.is_open().then(|| windows.guest.ask(|it| &it.figures).ok());
    let guest = guest.flatten().unwrap_or_default();
    match windows.node.ask(|it| &it.figures) {
        Ok(own) => {
            Finding::Answered(metrics::render(&format!("up:1\r\nbusy_ms:0\r\n{own}{guest}")))
        }
        Err(Busy(lasted)) => {
            let ms = lasted.as_millis();
            Finding::LoopIsBusy(metrics::render(&format!("up:0\r\nbusy_ms:{ms}\r\n{guest}")))
        }
    }
}

/// A member looks through its Sentinel, which no slow command holds up.
fn survey(windows: &Windows, surveyor: Option<&mut Box<dyn Surveyor>>) -> Finding<Survey> {
    let Some(surveyor) = surveyor else {
        return Finding::Answered(unknown("This program has no --status."));
    };
    let window = if windows.guest.is_open() { &windows.guest } else { &windows.node };
    match window.ask(|it| &it.vantage) {
        Ok(vantage) => Finding::Answered(surveyor.survey(vantage)),
        Err(busy) => Finding::LoopIsBusy(unknown(&busy.reason())),
    }
}

/// The reason is the port's own text, which needs no escapes.
fn unknown(reason: &str) -> Survey {
    Survey { status: Err(format!(r#"{{"error":"{reason}"}}"#)), safe_to_stop: Err(reason.into()) }
}
