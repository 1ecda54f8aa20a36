//! The order in which the addresses of one name are tried.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Each pass tries every address once, until one takes the connection. The next pass starts with
/// that address if the connection served its purpose, and otherwise with the one after it.
#[derive(Default)]
pub(crate) struct Rotation {
    host: String,
    untried: VecDeque<SocketAddr>,
    has_choice: bool,
    dialled: Option<(SocketAddr, Instant)>,
    connected: Option<SocketAddr>,
    has_succeeded: bool,
}

/// How long a silent address may hold up the others. TCP sends a lost SYN again after one second.
const PATIENCE: Duration = Duration::from_secs(2);

impl Rotation {
    pub fn begin(&mut self, host: &str, port: u16, mut addresses: Vec<SocketAddr>) {
        addresses.iter_mut().for_each(|address| address.set_port(port));
        if let Some(last) = addresses.iter().position(|&address| Some(address) == self.connected) {
            addresses.rotate_left(if self.has_succeeded { last } else { last + 1 });
        }
        self.host = host.into();
        self.has_choice = addresses.len() > 1;
        self.untried = addresses.into();
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn take_next(&mut self, now: Instant) -> Option<SocketAddr> {
        let address = self.untried.pop_front()?;
        self.dialled = Some((address, now));
        Some(address)
    }

    /// Whether to give up on the address that is being dialled. An only one is never given up.
    pub fn is_overdue(&self, now: Instant) -> bool {
        self.has_choice && self.dialled.is_some_and(|(_, since)| now >= since + PATIENCE)
    }

    pub fn handle_connected(&mut self) {
        self.connected = self.dialled.take().map(|(address, _)| address);
        self.has_succeeded = false;
    }

    pub fn handle_success(&mut self) {
        self.has_succeeded = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Begins a pass, and returns the address that is tried first.
    fn begin(rotation: &mut Rotation, count: u8, now: Instant) -> String {
        rotation.begin("db", 7, (1..=count).map(|last| ([10, 0, 0, last], 0).into()).collect());
        rotation.take_next(now).unwrap().to_string()
    }

    #[test]
    fn an_address_that_connects_leads_the_next_pass_only_if_it_served() {
        let mut rotation = Rotation::default();
        let now = Instant::now();
        assert_eq!(begin(&mut rotation, 2, now), "10.0.0.1:7");
        rotation.handle_connected();
        assert_eq!(begin(&mut rotation, 2, now), "10.0.0.2:7");
        rotation.handle_connected();
        rotation.handle_success();
        assert_eq!(begin(&mut rotation, 2, now), "10.0.0.2:7");
        assert_eq!(rotation.take_next(now).unwrap().to_string(), "10.0.0.1:7");
        assert_eq!(rotation.take_next(now), None);
    }

    #[test]
    fn a_silent_address_is_given_up_only_for_another() {
        let mut rotation = Rotation::default();
        let now = Instant::now();
        begin(&mut rotation, 1, now);
        assert!(!rotation.is_overdue(now + PATIENCE * 100));
        begin(&mut rotation, 2, now);
        assert!(!rotation.is_overdue(now) && rotation.is_overdue(now + PATIENCE));
    }
}
