//! `PUBLISH`, whose messages reach the replicas' subscribers too.

use commands::{Args, Channels, Flags, KeyFlags, Result, Spec};
use session::ClientId;
use session::pubsub::Topic;

use super::{Destination, Request};
use crate::handler::Rows;
use crate::server::Server;
use crate::server::dispatch::{Handler, WithServer};

pub(super) fn commands() -> Rows<Handler> {
    let flags = Flags::PUBSUB | Flags::LOADING | Flags::STALE | Flags::FAST | Flags::MAY_REPLICATE;
    vec![
        Spec::new("publish", 3, "channel message", "Sends a message to a channel's listeners.")
            .flags(flags | Flags::SENTINEL)
            .no_data_if(is_hello)
            .channels(Channels::First)
            .with_server(|server, id, args| publish(server, id, Topic::Channel, args)),
        Spec::new("spublish", 3, "shardchannel message", "Sends a message to a shard channel.")
            .flags(flags)
            .key(1, KeyFlags::NOT_KEY)
            .channels(Channels::First)
            .with_server(|server, id, args| publish(server, id, Topic::ShardChannel, args)),
    ]
}

fn is_hello(args: Args<'_>) -> bool {
    args[1] == sentinel::HELLO_CHANNEL.as_bytes()
}

fn publish(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let Server { sessions, process, replication, outbox, .. } = server;
    if is_hello(args) {
        replication.handle_hello(process.clock.now(), args[2]);
    }
    let receivers = match topic {
        Topic::ShardChannel => {
            sessions.pubsub.publish_shard(&mut sessions.clients, args[1], args[2])
        }
        _ => sessions.pubsub.publish(&mut sessions.clients, args[1], args[2]),
    };
    if replication.takes_writes() {
        outbox.add(Destination::Replicas, sessions.clients[id].db, &Request::new(args));
    }
    sessions.clients[id].reply().count(receivers);
    Ok(())
}
