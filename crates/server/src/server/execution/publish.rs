//! `PUBLISH`, whose messages reach the replicas' subscribers too.

use commands::{Args, Flags, KeyFlags, Result, Spec};

use super::{Destination, Request};
use crate::front::client::ClientId;
use crate::front::pubsub::Topic;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(super) fn commands() -> Vec<ServerCommand> {
    let flags = Flags::PUBSUB | Flags::LOADING | Flags::STALE | Flags::FAST | Flags::MAY_REPLICATE;
    vec![
        Spec::new("publish", 3, "channel message", "Sends a message to a channel's listeners.")
            .flags(flags | Flags::SENTINEL)
            .with_server(|server, id, args| publish(server, id, Topic::Channel, args)),
        Spec::new("spublish", 3, "shardchannel message", "Sends a message to a shard channel.")
            .flags(flags)
            .key(1, KeyFlags::NOT_KEY)
            .with_server(|server, id, args| publish(server, id, Topic::ShardChannel, args)),
    ]
}

fn publish(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let Server { front, process, replication, outbox, .. } = server;
    // The Sentinels' own traffic never waits for the quorum.
    let round = front.clients.gate.round;
    if args[1] == sentinel::HELLO_CHANNEL.as_bytes() {
        replication.handle_hello(process.clock.now(), args[2]);
        front.clients.gate.round = None;
    }
    let receivers = match topic {
        Topic::ShardChannel => front.pubsub.publish_shard(&mut front.clients, args[1], args[2]),
        _ => front.pubsub.publish(&mut front.clients, args[1], args[2]),
    };
    front.clients.gate.round = round;
    if replication.takes_writes() {
        outbox.add(Destination::Replicas, front.clients[id].db, &Request::new(args));
    }
    front.clients[id].reply().count(receivers);
    Ok(())
}
