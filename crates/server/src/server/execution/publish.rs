//! `PUBLISH`, whose messages reach the replicas' subscribers too.

use commands::{Args, Channels, Flags, KeyFlags, Result, Spec};
use session::pubsub::Topic;
use session::{ClientId, Sessions};

use super::{Destination, Outbox, Request};
use crate::clock::Clock;
use crate::handler::{Rows, Serve};
use crate::replication::ReplicationDriver;
use crate::server::dispatch::Handler;

pub(crate) struct PublishCtx<'a> {
    pub sessions: &'a mut Sessions,
    /// It hears the Sentinels' hellos.
    pub replication: &'a mut ReplicationDriver,
    pub outbox: &'a mut Outbox,
    pub clock: &'a Clock,
}

pub(super) fn commands() -> Rows<Handler> {
    let flags = Flags::PUBSUB | Flags::LOADING | Flags::STALE | Flags::FAST | Flags::MAY_REPLICATE;
    vec![
        Spec::new("publish", 3, "channel message", "Sends a message to a channel's listeners.")
            .flags(flags | Flags::SENTINEL)
            .no_data_if(is_hello)
            .channels(Channels::First)
            .with_part(Handler::Publish(|ctx, id, args| publish(ctx, id, Topic::Channel, args))),
        Spec::new("spublish", 3, "shardchannel message", "Sends a message to a shard channel.")
            .flags(flags)
            .key(1, KeyFlags::NOT_KEY)
            .channels(Channels::First)
            .with_part(Handler::Publish(|ctx, id, args| {
                publish(ctx, id, Topic::ShardChannel, args)
            })),
    ]
}

fn is_hello(args: Args<'_>) -> bool {
    args[1] == sentinel::HELLO_CHANNEL.as_bytes()
}

fn publish(ctx: &mut PublishCtx<'_>, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let PublishCtx { sessions, replication, outbox, clock } = ctx;
    if is_hello(args) {
        replication.handle_hello(clock.now(), args[2]);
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
