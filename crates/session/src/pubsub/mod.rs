//! Who subscribes to what, and delivery to them.

mod notify;

use std::collections::BTreeSet;

use commands::Class;
use config::KeyspaceEvents;
use platform::hash::HashMap;
use resp_codec::{ReplyBuf, glob};

use crate::client::indexed_bytes;
use crate::{ClientId, Clients};

#[derive(Debug)]
pub struct PubSub {
    /// Indexed by [`Topic`].
    subscribers: [HashMap<Vec<u8>, BTreeSet<ClientId>>; 3],
    subscriptions: HashMap<ClientId, Subscriptions>,
    events: KeyspaceEvents,
    classes: Class,
    /// A message is encoded once, however many receive it.
    message: ReplyBuf,
    /// The Sentinels must hear each other whatever the state of the disk and the quorum.
    urgent_channel: &'static [u8],
}

#[derive(Debug, Default)]
struct Subscriptions {
    /// Indexed by [`Topic`].
    names: [BTreeSet<Vec<u8>>; 3],
    bytes: usize,
}

/// The three kinds of subscription, each with names of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// What a user needs the right to, for such a subscription.
    pub(crate) fn right_to(self, name: &[u8]) -> acl::Channel<'_> {
        match self {
            Self::Channel | Self::ShardChannel => acl::Channel::Name(name),
            Self::Pattern => acl::Channel::Pattern(name),
        }
    }
}

impl PubSub {
    pub(crate) fn new(urgent_channel: &'static str) -> Self {
        Self {
            subscribers: Default::default(),
            subscriptions: HashMap::default(),
            events: KeyspaceEvents::default(),
            classes: Class::default(),
            message: ReplyBuf::default(),
            urgent_channel: urgent_channel.as_bytes(),
        }
    }

    /// Returns how many subscriptions received the message.
    pub fn publish(&mut self, clients: &mut Clients, channel: &[u8], payload: &[u8]) -> usize {
        let [channels, patterns, _] = &self.subscribers;
        let is_urgent = channel == self.urgent_channel;
        let mut receivers = 0;
        if let Some(subscribers) = channels.get(channel) {
            let parts = [b"message", channel, payload];
            receivers += deliver(clients, subscribers, &mut self.message, &parts, is_urgent);
        }
        for (pattern, subscribers) in patterns {
            if glob::matches(pattern, channel) {
                let parts = [b"pmessage", pattern.as_slice(), channel, payload];
                receivers += deliver(clients, subscribers, &mut self.message, &parts, is_urgent);
            }
        }
        receivers
    }

    pub fn publish_shard(
        &mut self,
        clients: &mut Clients,
        channel: &[u8],
        payload: &[u8],
    ) -> usize {
        let is_urgent = channel == self.urgent_channel;
        let subscribers = self.subscribers[Topic::ShardChannel as usize].get(channel);
        subscribers.map_or(0, |subscribers| {
            deliver(
                clients,
                subscribers,
                &mut self.message,
                &[b"smessage", channel, payload],
                is_urgent,
            )
        })
    }

    /// The classes of keyspace notification that somebody may receive.
    #[inline]
    pub fn notified_classes(&self) -> Class {
        if self.subscriptions.is_empty() { Class::empty() } else { self.classes }
    }

    /// The names that have at least one subscriber.
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.subscribers[topic as usize].keys().map(Vec::as_slice)
    }

    pub fn subscriber_count(&self, topic: Topic, name: &[u8]) -> usize {
        self.subscribers[topic as usize].get(name).map_or(0, BTreeSet::len)
    }

    /// How many clients have any subscription.
    pub fn client_count(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn names_of(&self, id: ClientId, topic: Topic) -> impl Iterator<Item = &[u8]> {
        let names = self.subscriptions.get(&id).map(|own| &own.names[topic as usize]);
        names.into_iter().flatten().map(Vec::as_slice)
    }

    /// Whether the user may hear all that the client subscribes to.
    pub fn is_allowed(&self, id: ClientId, user: &acl::User) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            self.names_of(id, topic).all(|name| user.allows_channel(topic.right_to(name)))
        })
    }

    pub fn count_of(&self, id: ClientId, topic: Topic) -> usize {
        self.subscriptions.get(&id).map_or(0, |own| own.names[topic as usize].len())
    }

    pub fn bytes_of(&self, id: ClientId) -> usize {
        self.subscriptions.get(&id).map_or(0, |own| own.bytes)
    }

    pub(crate) fn has_any(&self, id: ClientId) -> bool {
        self.subscriptions.contains_key(&id)
    }

    /// Ends all of a client's subscriptions, without telling it.
    pub(crate) fn forget(&mut self, id: ClientId) {
        for topic in Topic::ALL {
            let names: Vec<_> = self.names_of(id, topic).map(<[u8]>::to_vec).collect();
            names.iter().for_each(|name| self.unsubscribe(id, topic, name));
        }
    }

    pub(crate) fn subscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        let own = self.subscriptions.entry(id).or_default();
        if own.names[topic as usize].insert(name.to_vec()) {
            own.bytes += indexed_bytes(name);
        }
        self.subscribers[topic as usize].entry(name.to_vec()).or_default().insert(id);
    }

    pub(crate) fn unsubscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) {
        let Some(own) = self.subscriptions.get_mut(&id) else { return };
        if !own.names[topic as usize].remove(name) {
            return;
        }
        own.bytes -= indexed_bytes(name);
        if own.names.iter().all(BTreeSet::is_empty) {
            self.subscriptions.remove(&id);
        }
        let by_name = &mut self.subscribers[topic as usize];
        let subscribers = by_name.get_mut(name).expect("a subscription is indexed both ways");
        subscribers.remove(&id);
        if subscribers.is_empty() {
            by_name.remove(name);
        }
    }
}

fn deliver(
    clients: &mut Clients,
    subscribers: &BTreeSet<ClientId>,
    message: &mut ReplyBuf,
    parts: &[&[u8]],
    is_urgent: bool,
) -> usize {
    /// One huge message should not leave a huge buffer behind.
    const MAX_KEPT_BYTES: usize = 64 * 1024;
    message.bulks(parts);
    let encoded = message.storage();
    for &id in subscribers {
        // The two protocols differ only in the marker of the header.
        encoded[0] = if clients[id].output.is_resp3() { b'>' } else { b'*' };
        if is_urgent {
            clients.push(id, encoded);
        } else {
            clients.notify(id, encoded);
        }
    }
    encoded.clear();
    encoded.shrink_to(MAX_KEPT_BYTES);
    subscribers.len()
}
