//! The network as a process sees it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use platform::net::{
    BlockingStream, Endpoint, Event, Listening, Network, Poller, Registry, Socket, Token,
    UnixAccess,
};
use rustix::io::Errno;

use super::network::{Phase, SocketId};
use super::process::{Calls, PollerId};
use super::scheduler::{Key, sleep, wait};
use super::{clock, fetch, world};

/// A connection whose calls wait, for the simulator's own clients.
pub struct Stream {
    socket: Box<dyn Socket>,
    /// For each call.
    pub timeout: Duration,
}

#[derive(Debug)]
struct Descriptor(SocketId);

#[derive(Debug)]
struct Events(PollerId);

/// What a turn of a loop costs at least, so that one which never waits does not stop the clock.
const POLL_TIME: Duration = Duration::from_micros(10);
const LOOKUP_TIME: Duration = Duration::from_millis(1);

impl Network for Calls {
    fn new_poller(&self) -> io::Result<(Box<dyn Poller>, Arc<dyn Registry>)> {
        let poller = world(|world| world.open_poller(self.process));
        Ok((Box::new(Events(poller)), Arc::new(Events(poller))))
    }

    fn listen(&self, address: SocketAddr, _: i32) -> io::Result<Box<dyn Listening>> {
        if address.is_ipv6() {
            return Err(Errno::AFNOSUPPORT.into());
        }
        Ok(Box::new(Descriptor(world(|world| world.listen(self.process, address.port()))?)))
    }

    fn listen_unix(&self, _: &Path, _: UnixAccess, _: i32) -> io::Result<Box<dyn Listening>> {
        Err(Errno::AFNOSUPPORT.into())
    }

    fn connect(&self, address: SocketAddr, _: &[SocketAddr]) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(Descriptor(world(|world| world.dial(self.process, address)))))
    }

    fn connect_blocking(
        &self,
        address: SocketAddr,
        timeout: Duration,
    ) -> io::Result<Box<dyn BlockingStream>> {
        Ok(Box::new(Stream::connect(address, timeout)?))
    }

    fn resolve(&self, name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        let hang = world(|world| world.network.names_return_at.saturating_sub(clock::now()));
        sleep(LOOKUP_TIME + hang);
        let ip = world(|world| world.network.names.get(name).copied());
        Ok(vec![SocketAddr::new(ip.ok_or(ErrorKind::NotFound)?, port)])
    }

    fn interface_index(&self, _: &str) -> Option<u32> {
        None
    }
}

impl Poller for Events {
    fn wait(&mut self, timeout: Duration, events: &mut Vec<Event>) -> io::Result<()> {
        let is_due = world(|world| {
            let poller = &world.pollers[self.0];
            poller.is_woken || !poller.events.is_empty()
        });
        match is_due || timeout < POLL_TIME {
            true => sleep(POLL_TIME),
            false => wait(Some(Key::Poller(self.0)), Some(clock::now() + timeout)),
        }
        events.extend(fetch(|world| {
            world.pollers[self.0].is_woken = false;
            io::Result::Ok(std::mem::take(&mut world.pollers[self.0].events))
        })?);
        Ok(())
    }
}

impl Registry for Events {
    fn add_listener(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        self.add_socket(descriptor, token)
    }

    fn add_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        world(|world| world.register(descriptor as SocketId, self.0, token));
        Ok(())
    }

    fn move_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()> {
        world(|world| world.withdraw_events(descriptor as SocketId));
        self.add_socket(descriptor, token)
    }

    fn wake(&self) {
        world(|world| {
            world.pollers[self.0].is_woken = true;
            world.scheduler.notify(Key::Poller(self.0));
        });
    }
}

impl Listening for Descriptor {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(Self(world(|world| world.accept(self.0))?)))
    }

    fn descriptor(&self) -> RawFd {
        self.0 as RawFd
    }

    fn set_mark(&self, _: u32) -> io::Result<()> {
        Ok(())
    }
}

impl Socket for Descriptor {
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let len = self.read(buffer)?;
        Ok((len, len == buffer.len()))
    }

    fn check_connected(&self) -> io::Result<()> {
        match world(|world| world.network.sockets[self.0].phase) {
            Phase::Open => Ok(()),
            Phase::Broken(error) => Err(error.into()),
            _ => Err(Errno::NOTCONN.into()),
        }
    }

    fn shut_down(&self) {
        world(|world| {
            world.withdraw_events(self.0);
            world.close(self.0);
        });
    }

    fn end_writes(&self) {
        world(|world| world.end_writes(self.0));
    }

    fn local(&self) -> io::Result<Endpoint> {
        Ok(Endpoint::Tcp(world(|world| world.network.sockets[self.0].local)))
    }

    fn peer(&self) -> io::Result<Endpoint> {
        Ok(Endpoint::Tcp(world(|world| world.network.sockets[self.0].peer)))
    }

    fn descriptor(&self) -> RawFd {
        self.0 as RawFd
    }

    fn set_nodelay(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn set_keepalive(&self, _: Duration) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Descriptor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        world(|world| world.receive(self.0, buffer))
    }
}

impl Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        world(|world| world.send(self.0, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.shut_down();
    }
}

impl Stream {
    pub fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        let mut stream = Self { socket: platform::net::network().connect(address, &[])?, timeout };
        stream.retry(ErrorKind::NotConnected, |socket| socket.check_connected())?;
        Ok(stream)
    }

    pub fn local_port(&self) -> u16 {
        let id = self.socket.descriptor() as SocketId;
        world(|world| world.network.sockets[id].local.port())
    }

    fn retry<T>(
        &mut self,
        not_yet: ErrorKind,
        mut call: impl FnMut(&mut dyn Socket) -> io::Result<T>,
    ) -> io::Result<T> {
        let deadline = clock::now() + self.timeout;
        loop {
            match call(&mut *self.socket) {
                Err(error) if error.kind() == not_yet => {}
                outcome => return outcome,
            }
            if clock::now() >= deadline {
                return Err(ErrorKind::TimedOut.into());
            }
            wait(Some(Key::Socket(self.socket.descriptor() as SocketId)), Some(deadline));
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(ErrorKind::WouldBlock, |socket| socket.read(buffer))
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(ErrorKind::WouldBlock, |socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
