//! The loop: wait, serve clients, let each part do its work, write replies.

use std::time::{Duration, Instant};

use config::Mode;
use event_loop::Event;
use session::Sessions;
use session::pause::Purpose;

use crate::metrics::delays;
use crate::process::Owner;
use crate::server::connections::{cut_short, reap, write_replies};
use crate::server::{
    Server, defrag, eviction, execution, expiry, guest, loading, member, observation, roles,
    shutdown,
};
use crate::{clients, logging, persistence, relay, sentinel, service};

/// A snapshot, a load and expiry may each take this fraction of the time that the clients have just
/// had. So they keep pace under any load, and lengthen a turn by no more than that. Each still
/// takes one step after a short turn.
const SHARE_DIVISOR: u32 = 4;

pub(crate) fn run(server: &mut Server) -> ! {
    run_while(server, |_| true);
    unreachable!("a shutdown ends the process")
}

pub(crate) fn run_while(server: &mut Server, goes_on: fn(&Server) -> bool) {
    let mut events = Vec::new();
    let mut next_tick = server.process.clock.now();
    while goes_on(server) {
        let timeout =
            next_deadline(server, next_tick).saturating_duration_since(platform::time::now());
        receive_events(server, timeout, &mut events);
        let started_ns = server.process.clock.elapsed_ns();
        member::carry(server);

        while let Some(id) = server.sessions.clients.waits.poll_due(server.process.clock.now()) {
            cut_short(server, id, None);
        }
        server.sessions.pauses.poll(&mut server.sessions.clients, server.process.clock.now());
        execution::serve_ready_clients(server);
        let served_ns = server.process.clock.elapsed_ns() - started_ns;
        if server.process.clock.now() >= next_tick {
            next_tick =
                server.process.clock.now() + Duration::from_secs(1) / server.process.config.hz;
            tick(server);
        }
        poll_parts(server, Duration::from_nanos(served_ns) / SHARE_DIVISOR);
        finish(server);

        server.process.clock.advance();
        delays::time_rounds(
            &mut server.metrics,
            &server.sessions.clients.holds,
            started_ns,
            &server.process.clock,
        );
        server.metrics.stats.count_turn(server.process.clock.elapsed_ns() - started_ns);
    }
}

/// A turn from within a long script. It only answers clients, and leaves the script's unit whole.
pub(crate) fn serve_while_busy(server: &mut Server) {
    let outbox = std::mem::take(&mut server.outbox);
    let unit_time = server.store.now();
    receive_events(server, Duration::ZERO, &mut Vec::new());
    member::carry(server);
    // A load that replays a long script is not a short one.
    let Sessions { pauses, clients, .. } = &mut server.sessions;
    if pauses.has(Purpose::YoungLoad) {
        pauses.end(Purpose::YoungLoad, clients, server.process.clock.now());
    }
    execution::serve_ready_clients(server);
    shutdown::poll_while_busy(server);
    finish(server);
    server.outbox = outbox;
    server.store.freeze_time(unit_time);
}

fn receive_events(server: &mut Server, timeout: Duration, events: &mut Vec<Event>) {
    let process = &mut server.process;
    process.event_loop.wait(timeout, events).expect("the loop's own epoll descriptor is valid");
    process.clock.refresh();
    guest::take_briefing(server);
    let Server { listeners, sessions, process, replication, sentinel, group, shutdown, .. } =
        server;
    for event in events.drain(..) {
        match event {
            Event::Signal(_) if platform::is_guest() => {}
            Event::Signal(signal) => shutdown.handle_signal(signal),
            Event::Ready(token, readiness) => match Owner::of(token) {
                Owner::Client => sessions.clients.handle_readiness(token.index, readiness),
                Owner::Listeners => listeners.handle_readiness(token.index),
                Owner::Replication => replication.handle_readiness(token.index, readiness),
                Owner::Group => {
                    group.iter_mut().for_each(|it| it.handle_readiness(token.index, readiness))
                }
                Owner::Relay => server
                    .relay
                    .iter_mut()
                    .for_each(|it| it.handle_readiness(token.index, readiness)),
                Owner::Sentinel => {
                    sentinel.iter_mut().for_each(|it| it.handle_readiness(token.index, readiness))
                }
            },
        }
    }
    listeners.accept(
        &mut sessions.clients,
        &mut server.metrics.stats,
        &server.access.users,
        process,
    );
}

/// Housekeeping, `hz` times a second.
fn tick(server: &mut Server) {
    if server.process.debug.skips_ticks {
        return;
    }
    clients::tick(
        &mut server.sessions,
        &mut server.metrics.stats,
        &server.access.users,
        &server.process,
        server.persistence.has_aof_failed(),
    );
    server.metrics.stats.sample_rates(server.process.clock.now());
    server.memory.tick(&server.process.config);
    server.eviction.tick(&server.process.config);
    server.process.tls.tick(&server.process.config, server.process.clock.now());
    if server.process.identity.mode == Mode::Server {
        let data_bytes = eviction::counted_bytes(server);
        server.process.tick_disk(data_bytes);
        persistence::tick(&mut server.persistence());
        let config = &server.process.config;
        let is_loading = server.persistence.is_loading();
        server.defrag.tick(
            config,
            is_loading,
            &mut server.metrics.stats,
            server.process.clock.now(),
        );
        server.store.release_slabs(server.memory.slab_bytes_to_release(config));
        execution::retry_due(server);
        observation::tick(server);
        service::reap_children().for_each(drop);
    }
}

/// Comes before the replies, so that a write is on its way to the replicas before its client hears.
fn poll_parts(server: &mut Server, share: Duration) {
    server.offload.poll(&mut server.sessions.clients, &mut server.metrics.stats);
    match server.process.identity.mode {
        Mode::Server => {
            expiry::poll(server, share);
            eviction::poll(server);
            defrag::poll(server);
            load_for(server, share);
            server.persistence.set_snapshot_share(share);
            persistence::poll(&mut server.persistence());
            member::poll_group(server);
            roles::poll(server);
            if let Some(mut ctx) = server.relay() {
                relay::poll(&mut ctx);
            }
            server.sessions.tracking.poll(&mut server.sessions.clients, &server.process.config);
            server.store.free_garbage();
        }
        Mode::Sentinel => sentinel::poll(&mut server.sentinel()),
    }
    shutdown::poll(server);
    observation::poll(server);
}

fn load_for(server: &mut Server, share: Duration) {
    let started = server.process.clock.now();
    loading::poll(server);
    while server.persistence.is_loading()
        && server.persistence.next_deadline(&server.process.clock).is_some()
    {
        server.process.clock.advance();
        if server.process.clock.now() - started >= share {
            return;
        }
        loading::poll(server);
    }
}

fn finish(server: &mut Server) {
    logging::settle();
    write_replies(server);
    reap(server);
}

fn next_deadline(server: &Server, next_tick: Instant) -> Instant {
    let Server { sessions, process, .. } = server;
    if sessions.clients.has_work() {
        return process.clock.now();
    }
    let clock = &process.clock;
    let now = process.clock.now();
    let of_mode = match &server.sentinel {
        Some(sentinel) => [sentinel.next_deadline(now), None, None, None, None],
        None => [
            server.expiry.next_deadline(),
            server.persistence.next_deadline(clock),
            server.replication.next_deadline(&sessions.clients, clock),
            server.eviction.next_deadline(now),
            server.defrag.next_deadline(),
        ],
    };
    let common = [
        server.listeners.next_deadline(now),
        sessions.clients.waits.next_deadline(),
        sessions.pauses.next_deadline(),
        server.group.as_ref().and_then(|group| group.next_deadline()),
        server.relay.as_ref().and_then(|relay| relay.next_deadline(now)),
    ];
    of_mode.into_iter().chain(common).flatten().fold(next_tick, Instant::min)
}
