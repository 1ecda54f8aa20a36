//! The node's end of `http-port`: opening the port, and answering what its threads ask.

mod figures;
mod probes;
mod vantage;

use observe::{HttpPort, NewSurveyor, Windows};

use super::Server;
use crate::clients::bind_all;

#[derive(Default)]
pub(super) struct Observation {
    windows: Windows,
    /// It is started when the setting first names a port.
    port: Option<HttpPort>,
    pub surveyor: Option<NewSurveyor>,
    /// See `probes`.
    has_rejoined: bool,
}

impl Observation {
    /// For a member's own Sentinel, which answers at its server's port.
    pub fn of_guest(&self) -> Windows {
        Windows { node: self.windows.guest.clone(), ..Windows::default() }
    }

    /// The guest has begun to listen.
    pub fn open(&mut self, windows: Windows, waker: event_loop::Waker) {
        windows.node.open(waker);
        self.windows = windows;
    }

    /// The guest has been dismissed.
    pub fn close(&self) {
        self.windows.node.close();
    }
}

/// Replaces the listeners with those that the settings name.
pub(super) fn rebind(server: &mut Server) -> Result<(), String> {
    let Server { observation, process, .. } = server;
    let number = process.config.http_port;
    let failure = |error| format!("Failed listening on port {number} (http): {error}");
    if observation.port.is_none() && number != 0 {
        observation.windows.node.open(process.event_loop.handle().waker());
        let started = HttpPort::start(observation.windows.clone(), observation.surveyor);
        observation.port = Some(started.map_err(failure)?);
    }
    let Some(port) = &server.observation.port else { return Ok(()) };
    port.set_protected(is_protected(server));
    // The old ones may hold the same address.
    port.listen(Vec::new()).map_err(failure)?;
    let bound = bind_all(&server.process.config, number, "http")?;
    port.listen(bound.into_iter().map(|(listener, _)| listener).collect()).map_err(failure)
}

/// It runs with or without a port, since one may be opened after the primary has gone.
pub(super) fn tick(server: &mut Server) {
    probes::follow_rejoining(server);
}

/// It comes before the replies, so whoever has changed the protection finds it changed.
#[inline]
pub(super) fn poll(server: &mut Server) {
    if let Some(port) = &server.observation.port {
        port.set_protected(is_protected(server));
    }
    if server.observation.windows.node.take_call() {
        answer(server);
    }
}

#[cold]
fn answer(server: &mut Server) {
    let window = server.observation.windows.node.clone();
    window.probes.answer(|| probes::judge(server));
    window.figures.answer(|| figures::gather(server));
    window.vantage.answer(|| vantage::find(server));
}

fn is_protected(server: &Server) -> bool {
    server.process.config.protected_mode && server.access.users.is_open()
}
