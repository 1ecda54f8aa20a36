//! The commands of publish and subscribe.

mod notify;
mod registry;

use commands::{Args, Error, Flags, KeyFlags, KeySpec, Result, Spec};
use resp_codec::glob;

pub(crate) use self::notify::{notify, publish_notification};
pub(crate) use self::registry::{PubSub, Topic};
use crate::client::{Client, ClientId};
use crate::execution::{Destination, Request};
use crate::introspection::help_row;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    use Topic::{Channel, Pattern, ShardChannel};
    let query = Flags::PUBSUB | Flags::LOADING | Flags::STALE;
    let shard_subscription = query | Flags::NOSCRIPT | Flags::WHILE_SUBSCRIBED;
    let subscription = shard_subscription | Flags::SENTINEL;
    let publishing = query | Flags::FAST | Flags::MAY_REPLICATE;
    let shard_channels = KeySpec::at(1, KeyFlags::NOT_KEY).to_end();
    vec![
        Spec::new("subscribe", -2, "channel [channel ...]", "Listens to channels.")
            .flags(subscription)
            .serve(|server, id, args| subscribe(server, id, Channel, args)),
        Spec::new("psubscribe", -2, "pattern [pattern ...]", "Listens to channels by pattern.")
            .flags(subscription)
            .serve(|server, id, args| subscribe(server, id, Pattern, args)),
        Spec::new(
            "ssubscribe",
            -2,
            "shardchannel [shardchannel ...]",
            "Listens to shard channels.",
        )
        .flags(shard_subscription)
        .keys(shard_channels)
        .serve(|server, id, args| subscribe(server, id, ShardChannel, args)),
        Spec::new("unsubscribe", -1, "[channel [channel ...]]", "Stops listening to channels.")
            .flags(subscription)
            .serve(|server, id, args| unsubscribe(server, id, Channel, args)),
        Spec::new("punsubscribe", -1, "[pattern [pattern ...]]", "Stops listening to patterns.")
            .flags(subscription)
            .serve(|server, id, args| unsubscribe(server, id, Pattern, args)),
        Spec::new(
            "sunsubscribe",
            -1,
            "[shardchannel [shardchannel ...]]",
            "Stops listening to shard channels.",
        )
        .flags(shard_subscription)
        .keys(shard_channels)
        .serve(|server, id, args| unsubscribe(server, id, ShardChannel, args)),
        Spec::new("publish", 3, "channel message", "Sends a message to a channel's listeners.")
            .flags(publishing | Flags::SENTINEL)
            .serve(|server, id, args| publish(server, id, Channel, args)),
        Spec::new("spublish", 3, "shardchannel message", "Sends a message to a shard channel.")
            .flags(publishing)
            .key(1, KeyFlags::NOT_KEY)
            .serve(|server, id, args| publish(server, id, ShardChannel, args)),
        Spec::new("pubsub", -2, "", "Reports on subscriptions.").container(),
        Spec::new("pubsub|channels", -2, "[pattern]", "Lists the channels that have listeners.")
            .flags(query)
            .serve(|server, id, args| list_names(server, id, Channel, args)),
        Spec::new("pubsub|shardchannels", -2, "[pattern]", "Lists the shard channels in use.")
            .flags(query)
            .serve(|server, id, args| list_names(server, id, ShardChannel, args)),
        Spec::new("pubsub|numsub", -2, "[channel [channel ...]]", "Counts channels' listeners.")
            .flags(query)
            .serve(|server, id, args| count_subscribers(server, id, Channel, args)),
        Spec::new(
            "pubsub|shardnumsub",
            -2,
            "[shardchannel [shardchannel ...]]",
            "Counts shard channels' listeners.",
        )
        .flags(query)
        .serve(|server, id, args| count_subscribers(server, id, ShardChannel, args)),
        Spec::new("pubsub|numpat", 2, "", "Counts the patterns that have listeners.")
            .flags(query)
            .serve(count_patterns),
        help_row("pubsub|help"),
    ]
}

/// Ends all of a client's subscriptions, without telling it.
pub(crate) fn forget(server: &mut Server, id: ClientId) {
    for topic in [Topic::Channel, Topic::Pattern, Topic::ShardChannel] {
        let names: Vec<_> = server.pubsub.names_of(id, topic).map(<[u8]>::to_vec).collect();
        names.iter().for_each(|name| server.pubsub.unsubscribe(id, topic, name));
    }
    server.clients[id].is_subscriber = false;
}

fn subscribe(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let (pubsub, client) = (&mut server.pubsub, &mut server.clients[id]);
    if topic == Topic::ShardChannel && !client.may_block() {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in &args[1..] {
        pubsub.subscribe(id, topic, name);
        confirm(pubsub, client, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let (pubsub, client) = (&mut server.pubsub, &mut server.clients[id]);
    let names: Vec<_> = match &args[1..] {
        [] => pubsub.names_of(id, topic).map(<[u8]>::to_vec).collect(),
        named => named.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        pubsub.unsubscribe(id, topic, name);
        confirm(pubsub, client, topic, "unsubscribe", Some(name));
    }
    if names.is_empty() {
        confirm(pubsub, client, topic, "unsubscribe", None);
    }
    Ok(())
}

fn confirm(pubsub: &PubSub, client: &mut Client, topic: Topic, verb: &str, name: Option<&[u8]>) {
    let id = client.id;
    let count = |topic| pubsub.count_of(id, topic);
    let (prefix, remaining) = match topic {
        Topic::Channel => ("", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::Pattern => ("p", count(Topic::Channel) + count(Topic::Pattern)),
        Topic::ShardChannel => ("s", count(Topic::ShardChannel)),
    };
    client.is_subscriber = pubsub.has_any(id);
    let reply = client.reply();
    reply.push(3);
    reply.bulk([prefix, verb].concat());
    reply.bulk_or_null(name);
    reply.count(remaining);
}

fn publish(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    // The Sentinels' own traffic never waits for the quorum.
    let round = server.clients.gate.round;
    if args[1] == sentinel::HELLO_CHANNEL.as_bytes() {
        server.replication.handle_hello(server.clock.now(), args[2]);
        server.clients.gate.round = None;
    }
    let receivers = match topic {
        Topic::ShardChannel => server.pubsub.publish_shard(&mut server.clients, args[1], args[2]),
        _ => server.pubsub.publish(&mut server.clients, args[1], args[2]),
    };
    server.clients.gate.round = round;
    if server.replication.takes_writes() {
        server.outbox.add(Destination::Replicas, server.clients[id].db, &Request::new(args));
    }
    server.clients[id].reply().count(receivers);
    Ok(())
}

fn list_names(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let pattern = match args[2..] {
        [] => b"*",
        [pattern] => pattern,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let names = server.pubsub.names(topic).filter(|name| glob::matches(pattern, name));
    server.clients[id].reply().bulks(names.collect::<Vec<_>>());
    Ok(())
}

fn count_subscribers(server: &mut Server, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let reply = server.clients[id].reply();
    reply.array(args[2..].len() * 2);
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(server.pubsub.subscriber_count(topic, name));
    }
    Ok(())
}

fn count_patterns(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.clients[id].reply().count(server.pubsub.names(Topic::Pattern).len());
    Ok(())
}
