//! The loop: wait, serve clients, let each part do its work, write replies.

use std::time::{Duration, Instant};

use config::Mode;
use event_loop::Event;

use crate::server::{Owner, Server};
use crate::{
    client, execution, expiry, logging, memory, network, offload, pause, persistence, replication,
    sentinel, shutdown, tracking, waits,
};

pub(crate) fn run(server: &mut Server) -> ! {
    let mut events = Vec::new();
    let mut next_tick = server.clock.now();
    loop {
        let timeout = next_deadline(server, next_tick).saturating_duration_since(Instant::now());
        receive_events(server, timeout, &mut events);
        let started_ns = server.clock.elapsed_ns();

        waits::time_out(server);
        pause::poll(server);
        execution::serve_ready_clients(server);
        if server.clock.now() >= next_tick {
            next_tick = server.clock.now() + Duration::from_secs(1) / server.config.hz;
            tick(server);
        }
        poll_parts(server);
        finish(server);

        server.clock.advance();
        server.stats.count_turn(server.clock.elapsed_ns() - started_ns);
    }
}

/// A turn from within a long script. It only answers clients, and leaves the script's unit whole.
pub(crate) fn serve_while_busy(server: &mut Server) {
    let (outbox, unit_time) = (std::mem::take(&mut server.outbox), server.store.now());
    let has_seen_data = std::mem::take(&mut server.clients.gate.has_seen_data);
    receive_events(server, Duration::ZERO, &mut Vec::new());
    pause::poll_while_busy(server);
    execution::serve_ready_clients(server);
    shutdown::poll_while_busy(server);
    finish(server);
    server.outbox = outbox;
    server.clients.gate.has_seen_data = has_seen_data;
    server.store.freeze_time(unit_time);
}

fn receive_events(server: &mut Server, timeout: Duration, events: &mut Vec<Event>) {
    server.event_loop.wait(timeout, events).expect("the loop's own epoll descriptor is valid");
    server.clock.refresh();
    for event in events.drain(..) {
        match event {
            Event::Signal(signal) => server.shutdown.handle_signal(signal),
            Event::Ready(token, readiness) => match Owner::of(token) {
                Owner::Client => server.clients.handle_readiness(token.index, readiness),
                Owner::Listeners => server.listeners.handle_readiness(token.index),
                Owner::Replication => server.replication.handle_readiness(readiness),

                Owner::Sentinel => sentinel::handle_readiness(server, token.index, readiness),
            },
        }
    }
    network::accept(server);
}

/// Housekeeping, `hz` times a second.
fn tick(server: &mut Server) {
    if server.debug.skips_ticks {
        return;
    }
    client::tick(server);
    server.stats.sample_rates(server.clock.now());
    memory::tick(server);
    if server.identity.mode == Mode::Server {
        persistence::tick(server);
    }
}

/// Comes before the replies, so that a write is on its way to the replicas before its client hears.
fn poll_parts(server: &mut Server) {
    offload::poll(server);
    match server.identity.mode {
        Mode::Server => {
            expiry::poll(server);
            memory::poll(server);
            persistence::poll(server);
            replication::poll(server);
            tracking::poll(server);
            server.store.free_garbage();
        }
        Mode::Sentinel => sentinel::poll(server),
    }
    shutdown::poll(server);
}

fn finish(server: &mut Server) {
    logging::settle();
    client::write_replies(server);
    client::reap(server);
}

fn next_deadline(server: &Server, next_tick: Instant) -> Instant {
    if server.clients.has_work() {
        return server.clock.now();
    }
    let of_mode = match server.identity.mode {
        Mode::Server => [
            server.expiry.next_deadline(),
            persistence::next_deadline(server),
            replication::next_deadline(server),
            memory::next_deadline(server),
        ],
        Mode::Sentinel => [sentinel::next_deadline(server), None, None, None],
    };
    let common = [
        server.listeners.next_deadline(server.clock.now()),
        server.waits.next_deadline(),
        server.pauses.next_deadline(),
    ];
    of_mode.into_iter().chain(common).flatten().fold(next_tick, Instant::min)
}
