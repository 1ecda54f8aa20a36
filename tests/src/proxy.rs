//! A loopback link that a test can break.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::Port;

/// Small enough that a throttled link moves smoothly and a stall holds back little.
const CHUNK_BYTES: usize = 16 * 1024;

/// Forwards TCP connections from its own port to a target. "Downstream" is from the target to
/// whoever connected, which is the way that a primary's data flows.
pub struct Proxy {
    port: Port,
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Proxy {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).expect("listening on a reserved port");
        let shared = Arc::new(Shared::default());
        let acceptor = thread::spawn({
            let shared = Arc::clone(&shared);
            move || accept_all(&listener, target, &shared)
        });
        Proxy { port, shared, acceptor: Some(acceptor) }
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Closes every connection, and each new one until [`Proxy::heal`].
    pub fn cut(&self) {
        self.change(|state| {
            state.faults.is_cut = true;
            for socket in state.sockets.drain(..) {
                close(&socket);
            }
        });
    }

    /// Holds all bytes back, in both directions, and keeps the connections open.
    pub fn stall(&self) {
        self.change(|state| state.faults.is_stalled = true);
    }

    /// Lets this many more bytes pass downstream, and holds back the rest.
    pub fn stall_after(&self, bytes: usize) {
        self.change(|state| state.faults.allowance_bytes = Some(bytes));
    }

    /// Once this text is sent upstream, where it still arrives, holds back all that comes downstream.
    pub fn stall_after_seeing(&self, text: &'static str) {
        self.change(|state| state.faults.stalling_text = Some(text));
    }

    /// Limits each connection's downstream rate.
    pub fn throttle(&self, bytes_per_second: u32) {
        assert!(bytes_per_second > 0, "use `stall` to stop a link");
        self.change(|state| state.faults.bytes_per_second = Some(bytes_per_second));
    }

    /// Closes the next connection on which this text is sent upstream, and drops what was sent with it.
    pub fn close_at(&self, text: &'static str) {
        self.change(|state| state.faults.closing_text = Some(text));
    }

    /// Whether [`Proxy::close_at`] still waits for its text.
    pub fn awaits_text(&self) -> bool {
        self.shared.state.lock().faults.closing_text.is_some()
    }

    /// Whoever sends this text upstream is not told when the target closes that connection, as if
    /// the target's host had vanished.
    pub fn hide_close_after(&self, text: &'static str) {
        self.change(|state| state.faults.hiding_text = Some(text));
    }

    /// Undoes every fault. Bytes held back on connections that are still open now arrive.
    pub fn heal(&self) {
        self.change(|state| state.faults = Faults::default());
    }

    /// How many bytes have passed downstream, over all connections.
    pub fn downstream_bytes(&self) -> usize {
        self.shared.state.lock().downstream_bytes
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
        self.change(|state| state.is_dropped = true);
        // The acceptor looks at the flag only when a connection arrives.
        if let (Ok(_), Some(acceptor)) = (TcpStream::connect(self.address()), self.acceptor.take())
        {
            let _ = acceptor.join();
        }
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    faults: Faults,
    sockets: Vec<Arc<TcpStream>>,
    downstream_bytes: usize,
    is_dropped: bool,
}

#[derive(Default)]
struct Faults {
    is_cut: bool,
    is_stalled: bool,
    allowance_bytes: Option<usize>,
    bytes_per_second: Option<u32>,
    closing_text: Option<&'static str>,
    hiding_text: Option<&'static str>,
    stalling_text: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Upstream,
    Downstream,
}

impl Shared {
    /// Looks for the faults' texts in what was sent upstream. `None` means a close.
    fn inspect(&self, sent: &[u8], hides_close: &AtomicBool) -> Option<()> {
        let has = |text: &str| memchr::memmem::find(sent, text.as_bytes()).is_some();
        let faults = &mut self.state.lock().faults;
        hides_close.fetch_or(faults.hiding_text.is_some_and(has), Relaxed);
        if faults.stalling_text.is_some_and(has) {
            faults.allowance_bytes = Some(0);
        }
        faults.closing_text.take_if(|text| has(text)).is_none().then_some(())
    }

    /// Waits until some of `wanted` bytes may pass, and says how many. `None` means a cut.
    fn admit(&self, direction: Direction, wanted: usize) -> Option<usize> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |State { faults, .. }| {
            let is_spent = direction == Direction::Downstream && faults.allowance_bytes == Some(0);
            !faults.is_cut && (faults.is_stalled || is_spent)
        });
        if state.faults.is_cut {
            return None;
        }
        if direction == Direction::Upstream {
            return Some(wanted);
        }
        let granted = wanted.min(state.faults.allowance_bytes.unwrap_or(wanted));
        if let Some(allowance) = &mut state.faults.allowance_bytes {
            *allowance -= granted;
        }
        state.downstream_bytes += granted;
        let rate = state.faults.bytes_per_second;
        drop(state);
        if let Some(rate) = rate {
            thread::sleep(Duration::from_secs_f64(granted as f64 / f64::from(rate)));
        }
        Some(granted)
    }
}

fn accept_all(listener: &TcpListener, target: SocketAddr, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock();
        if state.is_dropped {
            return;
        }
        if state.faults.is_cut {
            continue;
        }
        let Ok(far) = TcpStream::connect(target) else { continue };
        let (near, far) = (Arc::new(near), Arc::new(far));
        state.sockets.extend([Arc::clone(&near), Arc::clone(&far)]);
        let hides_close = Arc::new(AtomicBool::new(false));
        for (from, to, direction) in
            [(&near, &far, Direction::Upstream), (&far, &near, Direction::Downstream)]
        {
            let (from, to, shared) = (Arc::clone(from), Arc::clone(to), Arc::clone(shared));
            let hides_close = Arc::clone(&hides_close);
            thread::spawn(move || {
                forward(&from, &to, direction, &shared, &hides_close);
                if hides_close.load(Relaxed) {
                    // The near end stays listed, and so open, until a cut.
                    return close(if direction == Direction::Upstream { &to } else { &from });
                }
                // A stalled link hides a close too, as a partition does.
                shared.admit(Direction::Upstream, 0);
                close(&from);
                close(&to);
                shared.state.lock().sockets.retain(|socket| !Arc::ptr_eq(socket, &from));
            });
        }
    }
}

fn forward(
    mut from: &TcpStream,
    mut to: &TcpStream,
    direction: Direction,
    shared: &Shared,
    hides_close: &AtomicBool,
) -> Option<()> {
    to.set_nodelay(true).ok()?;
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        let length = from.read(&mut buffer).ok().filter(|&length| length > 0)?;
        let mut pending = &buffer[..length];
        if direction == Direction::Upstream {
            shared.inspect(pending, hides_close)?;
        }
        while !pending.is_empty() {
            let (now, later) = pending.split_at(shared.admit(direction, pending.len())?);
            to.write_all(now).ok()?;
            pending = later;
        }
    }
}

fn close(socket: &TcpStream) {
    // Fails only if the other end closed first.
    let _ = socket.shutdown(Shutdown::Both);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_holds_bytes_back_and_a_cut_closes_the_link() {
        let target = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::to(target.local_addr().unwrap());
        let mut near = TcpStream::connect(proxy.address()).unwrap();
        let (mut far, _) = target.accept().unwrap();
        let mut received = [0; 3];

        proxy.stall_after(3);
        far.write_all(b"abcdef").unwrap();
        near.read_exact(&mut received).unwrap();
        assert_eq!((&received, proxy.downstream_bytes()), (b"abc", 3));

        proxy.heal();
        near.read_exact(&mut received).unwrap();
        assert_eq!(&received, b"def");

        proxy.cut();
        assert_eq!(near.read(&mut received).unwrap(), 0);
    }
}
