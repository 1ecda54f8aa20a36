//! Sessions with this crate's own commands, and clients on loopback that show what they are sent.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use acl::{Catalog, User};
use commands::{CommandTable, Row};
use event_loop::{Connection, Destination, EventLoop, Readiness, Token};
use resp_codec::Protocol;

use crate::handlers::{monitor, pubsub, tracking, transaction};
use crate::{ClientId, Handler, Kind, Sessions, Socket, Users};

pub const URGENT_CHANNEL: &str = "urgent";

pub struct Bench {
    pub sessions: Sessions,
    pub users: Users,
    pub commands: &'static CommandTable,
    pub now: Instant,
    catalog: Catalog,
    handlers: BTreeMap<usize, Option<Handler>>,
    event_loop: EventLoop,
    other_ends: BTreeMap<ClientId, TcpStream>,
}

impl Bench {
    pub fn new() -> Self {
        let mut table = CommandTable::default();
        table.add_data_commands();
        let parent = commands::Spec::new("client", -2, "", "").container();
        let rows = [
            vec![parent],
            monitor::commands(),
            pubsub::commands(),
            tracking::commands(),
            transaction::commands(),
        ];
        let handlers = rows.iter().flatten().map(|row| (table.add(row), row.handler)).collect();

        let mut rows: Vec<_> = table.iter().collect();
        rows.sort_by_key(|row| row.id);
        let catalog =
            Catalog::new(rows.iter().map(|row| (row.spec.name, row.spec.categories)).collect());
        Self {
            sessions: Sessions::new(URGENT_CHANNEL),
            users: Users::new(&catalog),
            commands: Box::leak(Box::new(table)),
            now: Instant::now(),
            catalog,
            handlers,
            event_loop: EventLoop::new().unwrap(),
            other_ends: BTreeMap::new(),
        }
    }

    pub fn set_user(&mut self, name: &str, rules: &str) {
        let user = User::new(&self.catalog, false).with(&words(rules), &self.catalog).unwrap();
        self.users.put(name.as_bytes(), user);
    }

    pub fn connect(&mut self) -> ClientId {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let to = Destination { host: "127.0.0.1", address: listener.local_addr().unwrap() };
        let connection = Connection::dial(to, &[], None).unwrap();
        let (other_end, _) = listener.accept().unwrap();

        let socket = Socket::new(connection).unwrap();
        let token_of = |index| Token { owner: 0, index };
        let handle = self.event_loop.handle();
        let login = self.users.new_login();
        let id = self.sessions.clients.add(Kind::Normal, socket, login, handle, token_of, self.now);
        let id = id.unwrap();
        self.other_ends.insert(id, other_end);
        id
    }

    pub fn connect_resp3(&mut self) -> ClientId {
        let id = self.connect();
        self.sessions.clients[id].reply().set_protocol(Protocol::Resp3);
        id
    }

    pub fn row(&self, request: &str) -> &'static Row {
        self.commands.find(&words(request)).unwrap()
    }

    /// Runs requests that must succeed, and throws their replies away.
    pub fn run(&mut self, id: ClientId, requests: &str) {
        for request in requests.split("; ") {
            let handler = self.handlers[&self.row(request).id].unwrap();
            handler(&mut self.sessions, id, &words(request)).unwrap();
        }
        self.sessions.clients[id].output.discard();
    }

    pub fn queue(&mut self, id: ClientId, request: &str) {
        let row = self.row(request);
        self.sessions.clients[id].transaction.queue(row, row.spec.flags, &words(request));
    }

    /// Tells the sessions that the client has run a data command.
    pub fn read(&mut self, id: ClientId, request: &str) {
        let row = self.row(request);
        self.sessions.tracking.handle_call(id, row, &words(request));
        self.sessions.tracking.end_request(&self.sessions.clients, id, Some(row));
    }

    pub fn publish(&mut self, channel: &str, message: &str) -> usize {
        let Sessions { pubsub, clients, .. } = &mut self.sessions;
        pubsub.publish(clients, channel.as_bytes(), message.as_bytes())
    }

    /// Writes what may be sent, and returns that without the lengths of its strings.
    pub fn sent(&mut self, id: ClientId) -> String {
        let client = &mut self.sessions.clients[id];
        let socket = client.socket.as_mut().unwrap();
        socket.connection.handle_readiness(Readiness {
            readable: false,
            writable: true,
            closed: false,
            urgent: false,
        });
        let mut bytes = vec![0; client.output.write_to(socket).unwrap()];
        self.other_ends.get_mut(&id).unwrap().read_exact(&mut bytes).unwrap();
        let text = String::from_utf8(bytes).unwrap();
        text.lines().filter(|line| !line.starts_with('$')).collect::<Vec<_>>().join(" ")
    }
}

pub fn words(text: &str) -> Vec<&[u8]> {
    text.split(' ').map(str::as_bytes).collect()
}
