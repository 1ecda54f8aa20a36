//! The commands that make and list subscriptions.

use commands::{Arg, Args, Channels, Command, Error, Flags, KeyFlags, KeySpec, Result, Spec};
use resp_codec::glob;

use super::Handler;
use crate::pubsub::{PubSub, Topic};
use crate::{Client, ClientId, Sessions};

pub fn commands() -> Vec<Command<Handler>> {
    use Topic::{Channel, Pattern, ShardChannel};
    let query = Flags::PUBSUB | Flags::ANY_TIME | Flags::NO_DATA;
    let shard_subscription = query | Flags::NOSCRIPT | Flags::WHILE_SUBSCRIBED;
    let subscription = shard_subscription | Flags::SENTINEL;

    let shard_channels = KeySpec::at(1, KeyFlags::NOT_KEY).to_end();
    vec![
        Spec::new("subscribe", -2, "channel [channel ...]", "Listens to channels.")
            .flags(subscription)
            .channels(Channels::All)
            .with(|sessions, id, args| subscribe(sessions, id, Channel, args)),
        Spec::new("psubscribe", -2, "pattern [pattern ...]", "Listens to channels by pattern.")
            .flags(subscription)
            .channels(Channels::Patterns)
            .with(|sessions, id, args| subscribe(sessions, id, Pattern, args)),
        Spec::new(
            "ssubscribe",
            -2,
            "shardchannel [shardchannel ...]",
            "Listens to shard channels.",
        )
        .flags(shard_subscription)
        .keys(shard_channels)
        .channels(Channels::All)
        .with(|sessions, id, args| subscribe(sessions, id, ShardChannel, args)),
        Spec::new("unsubscribe", -1, "[channel [channel ...]]", "Stops listening to channels.")
            .flags(subscription)
            .with(|sessions, id, args| unsubscribe(sessions, id, Channel, args)),
        Spec::new("punsubscribe", -1, "[pattern [pattern ...]]", "Stops listening to patterns.")
            .flags(subscription)
            .with(|sessions, id, args| unsubscribe(sessions, id, Pattern, args)),
        Spec::new(
            "sunsubscribe",
            -1,
            "[shardchannel [shardchannel ...]]",
            "Stops listening to shard channels.",
        )
        .flags(shard_subscription)
        .keys(shard_channels)
        .with(|sessions, id, args| unsubscribe(sessions, id, ShardChannel, args)),
        Spec::new("pubsub", -2, "", "Reports on subscriptions.").container(),
        Spec::new("pubsub|channels", -2, "[pattern]", "Lists the channels that have listeners.")
            .flags(query)
            .with(|sessions, id, args| list_names(sessions, id, Channel, args)),
        Spec::new("pubsub|shardchannels", -2, "[pattern]", "Lists the shard channels in use.")
            .flags(query)
            .with(|sessions, id, args| list_names(sessions, id, ShardChannel, args)),
        Spec::new("pubsub|numsub", -2, "[channel [channel ...]]", "Counts channels' listeners.")
            .flags(query)
            .with(|sessions, id, args| count_subscribers(sessions, id, Channel, args)),
        Spec::new(
            "pubsub|shardnumsub",
            -2,
            "[shardchannel [shardchannel ...]]",
            "Counts shard channels' listeners.",
        )
        .flags(query)
        .with(|sessions, id, args| count_subscribers(sessions, id, ShardChannel, args)),
        Spec::new("pubsub|numpat", 2, "", "Counts the patterns that have listeners.")
            .flags(query)
            .with(count_patterns),
    ]
}

fn subscribe(sessions: &mut Sessions, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let pubsub = &mut sessions.pubsub;
    let client = &mut sessions.clients[id];
    if topic == Topic::ShardChannel && !client.may_block() {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    if topic == Topic::Pattern {
        args[1..].iter().try_for_each(|name| name.pattern().map(drop))?;
    }
    for name in &args[1..] {
        pubsub.subscribe(id, topic, name);
        confirm(pubsub, client, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(sessions: &mut Sessions, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let pubsub = &mut sessions.pubsub;
    let client = &mut sessions.clients[id];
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

fn list_names(sessions: &mut Sessions, id: ClientId, topic: Topic, args: Args<'_>) -> Result {
    let pattern = match args[2..] {
        [] => b"*",
        [pattern] => pattern.pattern()?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let names = sessions.pubsub.names(topic).filter(|name| glob::matches(pattern, name));
    sessions.clients[id].reply().bulks(names.collect::<Vec<_>>());
    Ok(())
}

fn count_subscribers(
    sessions: &mut Sessions,
    id: ClientId,
    topic: Topic,
    args: Args<'_>,
) -> Result {
    let reply = sessions.clients[id].reply();
    reply.array(args[2..].len() * 2);
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(sessions.pubsub.subscriber_count(topic, name));
    }
    Ok(())
}

fn count_patterns(sessions: &mut Sessions, id: ClientId, _: Args<'_>) -> Result {
    sessions.clients[id].reply().count(sessions.pubsub.names(Topic::Pattern).len());
    Ok(())
}
