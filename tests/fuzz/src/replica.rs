//! The replication machine, between a primary and replicas that may say anything.

use std::time::{Duration, Instant};

use replication::{
    Action, Advertised, Asker, Config, ConnectionId, Replication, Treatment, Unsent,
};

struct Server {
    machine: Replication,
    now: Instant,
    is_linked: bool,
    is_streaming: bool,
}

/// Steps between `|`. Each starts with a letter that says what the rest is: see [`Server::step`].
pub fn session(input: &[u8]) {
    let (now, config) =
        (Instant::now(), Config { sync_delay: Duration::ZERO, ..Config::default() });
    let mut machine = Replication::new(now, config, 1);
    if input.starts_with(b"q") {
        machine.start_quorum(None, &replication::Saved::default());
    }
    machine.start_from(now, &replication::Saved::default(), None);
    let mut server = Server { machine, now, is_linked: false, is_streaming: false };
    for step in crate::split(input, b'|') {
        if let [kind, rest @ ..] = step {
            server.step(*kind, rest);
            server.settle();
        }
    }
    let advertised =
        Advertised { priority: 1, is_read_only: true, is_announced: true, unapplied_bytes: 0 };
    for line in server.machine.info(server.now, advertised).split_terminator("\r\n") {
        assert!(line.contains(':') && !line.contains(['\r', '\n']), "{line:?}");
    }
}

impl Server {
    fn step(&mut self, kind: u8, rest: &[u8]) {
        let (machine, now, words) = (&mut self.machine, self.now, crate::split(rest, b' '));
        let client = ConnectionId(u64::from(words[0].first().unwrap_or(&0) % 4));
        match (kind, &words[1..]) {
            (b't', _) => self.now += Duration::from_millis(1 << rest.len().min(17)),
            (b'd', _) if self.is_streaming && machine.holds_back_stream() => {
                let mut request = Vec::new();
                resp_codec::encode_request(&mut request, &words);
                let is_write = |args: &[&[u8]]| args[0].starts_with(b"w");
                machine.handle_stream(now, &request, |args| match is_write(args) {
                    true => Treatment::Write,
                    false => Treatment::Other,
                });
            }
            (b'l', _) => machine.log_tail(|_, _| {}),
            (b'd', _) if self.is_streaming => {
                machine.handle_stream_note(&words);
                machine.handle_applied(0, rest);
            }
            (b'd', _) if self.is_linked => machine.handle_link_data(now, rest),
            (b'x', _) if self.is_linked => machine.handle_link_closed(now, "closed"),
            (b'x', _) => machine.handle_connection_closed(client),
            (b'h', _) => machine.handle_hello(now, rest),
            (b'w', _) if machine.is_primary() && machine.unavailability().is_none() => {
                machine.handle_write(Some(0), rest);
                machine.handle_round_used();
            }
            (b'r', &[host, port]) => {
                _ = machine.handle_replicaof(now, client, [host, port], |_| false)
            }
            (b'c', args) => _ = machine.handle_replconf(now, client, args),
            (b's', args @ ([] | [_, _, ..])) => {
                _ = machine.handle_sync(now, client, "10.0.0.1", args)
            }
            (b'f', args) => _ = machine.handle_failover(now, Asker::Operator, args),
            (b'Q', args @ [_, ..]) => _ = machine.handle_quorum(now, args),
            _ => {}
        }
    }

    fn settle(&mut self) {
        let due = self.machine.poll_committed(false).to_vec();
        if !due.is_empty() {
            self.machine.handle_applied(0, &due);
        }
        self.carry_out();
        self.machine.handle_timeout(self.now);
        self.carry_out();
        if self.machine.poll_snapshot(self.now).is_some() {
            self.machine.handle_snapshot_finished(self.now);
        }
        self.carry_out();
        let replicas: Vec<_> = self.machine.replicas().iter().map(|it| it.connection()).collect();
        for replica in replicas {
            if let Unsent::Memory(slices) = self.machine.unsent(replica) {
                let len = slices.map(<[u8]>::len).sum::<usize>();
                self.machine.handle_sent(replica, len as u64);
            }
        }
    }

    fn carry_out(&mut self) {
        let (machine, now) = (&mut self.machine, self.now);
        let actions: Vec<_> = std::iter::from_fn(|| machine.poll_action()).collect();
        let last_close = actions.iter().rposition(|action| *action == Action::CloseLink);
        for (index, action) in actions.iter().enumerate() {
            let is_current = last_close.is_none_or(|close| index > close);
            match action {
                Action::CloseLink => (self.is_linked, self.is_streaming) = (false, false),
                Action::Connect(_) if is_current => {
                    (self.is_linked, self.is_streaming) = (true, false);
                    machine.handle_link_connected(now);
                }
                Action::EndLoad if is_current => machine.handle_snapshot_loaded(now, Some(0), None),
                Action::ApplyStream { .. } if is_current => self.is_streaming = true,
                Action::SendFile(replica) => machine.handle_file_sent(now, *replica),
                Action::SaveMemory(_) => machine.handle_memory_saved(now, Ok(())),
                _ => {}
            }
        }
        if !actions.is_empty() {
            self.carry_out();
        }
    }
}
