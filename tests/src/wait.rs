//! Waiting for a condition instead of sleeping for a guess.

use std::os::unix::net::UnixDatagram;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long any wait may take. Only a failing test waits it out, so it is sized for a debug build
/// on an overloaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls start quickly and slow down to this, so that long waits cost little CPU.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Polls until `holds` is true. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Polls until `attempt` gives a value. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up after {PATIENCE:?} waiting until {what}");
        sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Returns the first datagram that has `phrase` in it.
#[track_caller]
pub fn wait_for_datagram(socket: &UnixDatagram, phrase: &str) -> String {
    socket.set_read_timeout(Some(PATIENCE)).expect("setting a timeout");
    let mut buffer = [0; 1024];
    loop {
        let len = socket.recv(&mut buffer).expect(phrase);
        let text = String::from_utf8_lossy(&buffer[..len]);
        if text.contains(phrase) {
            return text.into_owned();
        }
    }
}
