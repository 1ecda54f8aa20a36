//! Runs an episode on two servers at once, and stops at the first difference.

use std::collections::BTreeSet;

use regent_tests::{Client, Frame, Node, Program, Reply, Request, show};

use crate::compare::{agree, leaves, same_shape, sorted};
use crate::episode::{Episode, Step, WAITERS};
use crate::words::{DATABASES, all_keys, is_usual_key};
use crate::{Command, newer};

/// What differed, in words.
pub type Outcome<T = ()> = Result<T, String>;

/// The server under test with its replica, and a peer.
pub struct Pair {
    peer: Program,
    servers: [Node; 2],
    replica: Node,
    pub commands_compared: u64,
}

/// The same connection to each server: ours, then theirs.
type Both = [Client; 2];

struct Session {
    peer: Program,
    main: Both,
    listener: Both,
    waiters: Vec<Waiter>,
    /// Commands not sent yet.
    batch: Vec<Command>,
    commands_compared: u64,
}

struct Waiter {
    clients: Both,
    ids: [String; 2],
    waiting_in: Option<Command>,
}

/// Removes the keys whose time has passed, in a known order.
pub fn sweep_expired_keys() -> Command {
    Command::new(all_keys().collect::<Vec<_>>()).behind("EXISTS")
}

impl Pair {
    pub fn start(ours: Program, peer: Program) -> Self {
        let launch = |program| {
            let launch = Node::primary().program(program);
            match newer::format_of(peer).filter(|_| program == Program::Regent) {
                Some(version) => launch.set("rdb-version", version),
                None => launch,
            }
        };
        let servers = [ours, peer].map(|program| launch(program).start());
        let replica = launch(ours).replica_of(servers[0].port()).start();
        Self { peer, servers, replica, commands_compared: 0 }
    }

    pub fn peer(&self) -> &Node {
        &self.servers[1]
    }

    pub fn run(&mut self, episode: &Episode) -> Outcome {
        // A crash is a difference like any other, and shrinking it needs the server again.
        for node in self.servers.iter_mut().chain([&mut self.replica]) {
            if !node.is_running() {
                node.restart();
            }
        }
        self.replica.wait_in_sync_with(&self.servers[0]);
        self.replica.client().ok(&episode.settings);
        let mut session = Session::open(&self.servers, self.peer, episode);
        episode.steps.iter().try_for_each(|step| session.run(step))?;
        session.finish()?;
        self.commands_compared += session.commands_compared;
        self.check_copies()?;
        if self.peer == Program::Valkey9 { self.compare_without_expiries() } else { Ok(()) }
    }

    fn compare_without_expiries(&self) -> Outcome {
        let persist = Command::new(["EVAL", newer::PERSIST_FIELDS, "0"]);
        let each = |db| [Command::new(format!("SELECT {db}")), persist.clone()];
        let mut commands: Vec<_> = (0..DATABASES).flat_map(each).collect();
        commands.push(Command::new("DEBUG DIGEST"));
        let [ours, theirs] =
            self.servers.each_ref().map(|server| Frame::Array(server.client().pipeline(&commands)));
        if ours == theirs { Ok(()) } else { Err(difference("the final data", &ours, &theirs)) }
    }

    fn check_copies(&self) -> Outcome {
        let primary = &self.servers[0];
        let original = fingerprint(primary);
        let check = |copy: &str, node| {
            let mut pairs = original.iter().zip(fingerprint(node));
            let Some(((command, expected), (_, got))) = pairs.find(|(a, b)| a.1 != b.1) else {
                return Ok(());
            };
            Err(format!("{command}\n primary: {}\n {copy}: {}", show(expected), show(&got)))
        };
        self.replica.wait_in_sync_with(primary);
        check("replica", &self.replica)?;
        primary.client().ok("DEBUG RELOAD");
        check("reloaded", primary)
    }
}

impl Session {
    fn open(servers: &[Node; 2], peer: Program, episode: &Episode) -> Self {
        let connect = || {
            servers.each_ref().map(|server| {
                let mut client = server.client();
                client.check(&format!("HELLO {}", episode.protocol));
                client
            })
        };
        let mut main = connect();
        for client in &mut main {
            // Without the background cycle, keys expire only when a command touches them.
            client.check(
                "CLIENT KILL TYPE normal\nCLIENT KILL TYPE pubsub\nDEBUG SET-ACTIVE-EXPIRE 0",
            );
            client.check("FLUSHALL\nACL DELUSER app");
            client.ok(&episode.settings);
        }
        let mut listener = connect();
        for client in &mut listener {
            client.check("PSUBSCRIBE __key*\nPSUBSCRIBE n*\nSUBSCRIBE news\nSSUBSCRIBE news");
        }
        let waiter = |_| {
            let mut clients = connect();
            let ids = clients.each_mut().map(|client| client.int("CLIENT ID").to_string());
            Waiter { clients, ids, waiting_in: None }
        };
        let waiters = (0..WAITERS).map(waiter).collect();
        Self { peer, main, listener, waiters, batch: Vec::new(), commands_compared: 0 }
    }

    fn run(&mut self, step: &Step) -> Outcome {
        self.commands_compared += step.commands().len() as u64;
        // A swap wakes the waiters of different keys in no set order.
        if step.commands().iter().any(|command| command.name() == "SWAPDB") {
            self.flush()?;
            (1..WAITERS).try_for_each(|waiter| self.release(waiter))?;
        }
        // Redict overlooks a waiter whose key is overwritten from another type. Regent serves it.
        for waiter in 0..WAITERS {
            let waiting_in = self.waiters[waiter].waiting_in.as_ref();
            if waiting_in.is_some_and(|waiting| {
                step.commands().iter().any(|command| may_overwrite(command, waiting))
            }) {
                self.flush()?;
                self.release(waiter)?;
            }
        }
        if let Step::Pipelined(commands) = step {
            self.batch.extend_from_slice(commands);
            return Ok(());
        }
        self.flush()?;
        match step {
            Step::Pipelined(_) => Ok(()),
            Step::Wait { waiter, command } => self.wait(*waiter, command),
            Step::Scan(command) => self.scan(command),
            Step::Dump(command) => self.dump(command),
            Step::RandomPop(command) => self.random_pop(command),
        }
    }

    fn finish(&mut self) -> Outcome {
        self.flush()?;
        (0..WAITERS).try_for_each(|waiter| self.release(waiter))?;
        for db in 0..DATABASES {
            self.batch.extend([Command::new(format!("SELECT {db}")), sweep_expired_keys()]);
        }
        self.batch.extend(["DEBUG DIGEST", "PUBLISH notice end"].map(Command::new));
        self.flush()?;

        let [ours, theirs] = self.listener.each_mut().map(read_messages);
        let (mut ours, mut theirs) = (ours?, theirs?);
        newer::settle_messages(self.peer, &mut ours);
        newer::settle_messages(self.peer, &mut theirs);
        let places = 0..ours.len().max(theirs.len());
        let Some(at) = places.into_iter().find(|&at| ours.get(at) != theirs.get(at)) else {
            return Ok(());
        };
        let from_there =
            |messages: &[Frame]| Frame::Array(messages[at..].iter().take(3).cloned().collect());
        Err(difference("notifications", &from_there(&ours), &from_there(&theirs)))
    }

    fn flush(&mut self) -> Outcome {
        let batch = std::mem::take(&mut self.batch);
        let wire: Vec<u8> = batch.iter().flat_map(Request::encode).collect();
        send(&mut self.main, &wire)?;

        let mut context = Frame::Null;
        let mut queued = Vec::new();
        for command in &batch {
            let [ours, theirs] = read(&mut self.main, command)?;
            match (command.name(), &ours, &theirs) {
                ("MULTI", ..) => queued.clear(),
                (_, _, Frame::Simple(status)) if status[..] == *b"QUEUED" => queued.push(command),
                ("EXEC", Frame::Array(ours), Frame::Array(theirs))
                    if ours.len() == theirs.len() =>
                {
                    for (at, command) in queued.iter().enumerate() {
                        check(
                            self.peer,
                            command,
                            &theirs[at.saturating_sub(1)],
                            &ours[at],
                            &theirs[at],
                        )?;
                    }
                    continue;
                }
                _ => {}
            }
            check(self.peer, command, &context, &ours, &theirs)?;
            context = theirs;
        }
        Ok(())
    }

    fn wait(&mut self, waiter: usize, command: &Command) -> Outcome {
        self.release(waiter)?;
        let waiter = &mut self.waiters[waiter];
        // Both requests arrive in one read, so once PING is answered the command has run or blocked.
        send(&mut waiter.clients, &["PING".encode(), command.encode()].concat())?;
        read(&mut waiter.clients, command)?;
        waiter.waiting_in = Some(command.clone());
        Ok(())
    }

    /// Ends a wait, as a timeout if nothing has served it, and compares its replies.
    fn release(&mut self, waiter: usize) -> Outcome {
        let waiter = &mut self.waiters[waiter];
        let Some(command) = waiter.waiting_in.take() else { return Ok(()) };
        for (client, id) in self.main.iter_mut().zip(&waiter.ids) {
            client.send(["CLIENT", "UNBLOCK", id]);
        }
        let was_blocked = read(&mut self.main, &command)?;
        let [ours, theirs] = read(&mut waiter.clients, &command)?;
        check(self.peer, &command, &Frame::Null, &ours, &theirs)?;
        check(self.peer, &command, &Frame::Null, &was_blocked[0], &was_blocked[1])
    }

    /// Cursors mean nothing across servers, so only whole iterations are compared.
    fn scan(&mut self, command: &Command) -> Outcome {
        let cursor_at = if command.name() == "SCAN" { 1 } else { 2 };
        self.batch.push(sweep_expired_keys());
        self.flush()?;
        let first = self.call(command)?;
        if first.iter().any(|reply| reply.as_array().is_none()) {
            return check(self.peer, command, &Frame::Null, &first[0], &first[1]);
        }
        if command.arg(cursor_at) != b"0" {
            return Ok(());
        }
        let has_values = matches!(command.name(), "HSCAN" | "ZSCAN")
            && !command.has("NOVALUES")
            && !command.has("NOSCORES");
        let [ours, theirs] = [0, 1].map(|side| {
            let mut next = command.clone();
            let mut reply = first[side].clone();
            let mut found = BTreeSet::new();
            loop {
                found.extend(sorted(&leaves(&reply.items()[1]), if has_values { 2 } else { 1 }));
                next[cursor_at] = reply.items()[0].bytes().to_vec();
                if next[cursor_at] == b"0" {
                    return found;
                }
                reply = self.main[side].call(&next);
            }
        });
        if ours == theirs {
            Ok(())
        } else {
            Err(format!("{command}\n   ours: {ours:?}\n theirs: {theirs:?}"))
        }
    }

    /// Payloads differ in version and order, so each server restores the other's.
    fn dump(&mut self, command: &Command) -> Outcome {
        let payloads = self.call(command)?;
        let [Frame::Bulk(ours), Frame::Bulk(theirs)] = &payloads else {
            return check(self.peer, command, &Frame::Null, &payloads[0], &payloads[1]);
        };
        for (client, payload) in self.main.iter_mut().zip([theirs, ours]) {
            client.send([b"RESTORE", &b"restored"[..], b"0", payload]);
        }
        let [ours, theirs] = read(&mut self.main, command)?;
        check(self.peer, command, &Frame::Null, &ours, &theirs)?;
        let inspection =
            ["DEBUG DIGEST-VALUE restored", "XINFO STREAM restored FULL", "DEL restored"];
        self.batch.extend(inspection.map(Command::new));
        Ok(())
    }

    /// The servers pop different members. Each gets its own back, which proves that they were
    /// distinct and removed; the digest then proves that they had been members.
    fn random_pop(&mut self, command: &Command) -> Outcome {
        let popped = self.call(command)?;
        let [ours, theirs] = &popped;
        if !same_shape(ours, theirs)
            || leaves(ours).iter().all(|leaf| !matches!(leaf, Frame::Bulk(_)))
        {
            return check(self.peer, command, &Frame::Null, ours, theirs);
        }
        let key = command.arg(1);
        for (client, members) in self.main.iter_mut().zip(&popped) {
            let members: Vec<&[u8]> = leaves(members).into_iter().map(Reply::bytes).collect();
            client.send(Command::new(members).behind([b"SADD", key]));
        }
        let [ours, theirs] = read(&mut self.main, command)?;
        check(self.peer, command, &Frame::Null, &ours, &theirs)?;
        // The encoding may depend on which members went, until the set is rebuilt.
        self.batch.push(Command::new([b"SUNIONSTORE", key, key]));
        self.batch.push(Command::new([b"DEBUG", &b"DIGEST-VALUE"[..], key]));
        Ok(())
    }

    fn call(&mut self, command: &Command) -> Outcome<[Frame; 2]> {
        send(&mut self.main, &command.encode())?;
        read(&mut self.main, command)
    }
}

fn may_overwrite(command: &Command, waiting: &Command) -> bool {
    let replaces =
        command.name().ends_with("STORE") || command.has("STORE") || command.has("STOREDIST");
    replaces
        && command.iter().any(|word| is_usual_key(word) && waiting.iter().any(|key| key == word))
}

fn send(both: &mut Both, wire: &[u8]) -> Outcome {
    let sent = both.iter_mut().try_for_each(|client| client.try_send_raw(wire));
    sent.map_err(|error| format!("sending: {error}"))
}

fn read(both: &mut Both, command: &Command) -> Outcome<[Frame; 2]> {
    let ours = both[0].try_read().map_err(|error| format!("{command}\n   ours: {error}"))?;
    let theirs = both[1].try_read().map_err(|error| format!("{command}\n theirs: {error}"))?;
    Ok([ours, theirs])
}

fn check(
    peer: Program,
    command: &Command,
    context: &Frame,
    ours: &Frame,
    theirs: &Frame,
) -> Outcome {
    if agree(command, context, ours, theirs) || newer::agree(peer, command, context, ours, theirs) {
        Ok(())
    } else {
        Err(difference(command, ours, theirs))
    }
}

fn difference(what: impl std::fmt::Display, ours: &Frame, theirs: &Frame) -> String {
    // The two kinds of null look alike in the short notation.
    let (short_ours, short_theirs) = (show(ours), show(theirs));
    if short_ours == short_theirs {
        return format!("{what}\n   ours: {ours:?}\n theirs: {theirs:?}");
    }
    format!("{what}\n   ours: {short_ours}\n theirs: {short_theirs}")
}

/// Everything published up to the closing notice, but for the misses of SORT's patterns, which
/// come in the order of a hash table.
fn read_messages(listener: &mut Client) -> Outcome<Vec<Frame>> {
    let mut messages = Vec::new();
    loop {
        let message = listener.try_read().map_err(|error| format!("notifications: {error}"))?;
        let [.., channel, text] = message.items() else { return Err(show(&message)) };
        let is_last = channel.bytes() == b"notice";
        if !channel.bytes().ends_with(b":keymiss") || is_usual_key(text.bytes()) {
            messages.push(message);
        }
        if is_last {
            return Ok(messages);
        }
    }
}

/// The digest, and what it leaves out: expiry times and the pending entries of consumer groups.
fn fingerprint(node: &Node) -> Vec<(Command, Frame)> {
    let mut commands = vec![Command::new("DEBUG DIGEST")];
    for db in 0..DATABASES {
        commands.push(Command::new(format!("SELECT {db}")));
        for key in all_keys() {
            commands.push(Command::new(["PEXPIRETIME", &key]));
            if key.starts_with("stream") {
                commands.push(Command::new(["XPENDING", &key, "group0"]));
            }
        }
    }
    let replies = node.client().pipeline(&commands);
    commands.into_iter().zip(replies).collect()
}
