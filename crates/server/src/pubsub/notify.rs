//! Keyspace notifications.

use commands::Class;
use config::KeyspaceEvents;

use super::PubSub;
use crate::server::Server;

const CLASSES: [(KeyspaceEvents, Class); 11] = [
    (KeyspaceEvents::GENERIC, Class::GENERIC),
    (KeyspaceEvents::STRING, Class::STRING),
    (KeyspaceEvents::LIST, Class::LIST),
    (KeyspaceEvents::SET, Class::SET),
    (KeyspaceEvents::HASH, Class::HASH),
    (KeyspaceEvents::ZSET, Class::ZSET),
    (KeyspaceEvents::EXPIRED, Class::EXPIRED),
    (KeyspaceEvents::EVICTED, Class::EVICTED),
    (KeyspaceEvents::STREAM, Class::STREAM),
    (KeyspaceEvents::KEY_MISS, Class::KEY_MISS),
    (KeyspaceEvents::NEW_KEY, Class::NEW),
];

impl PubSub {
    pub fn set_notified_events(&mut self, events: KeyspaceEvents) {
        let enabled = CLASSES.into_iter().filter(|&(event, _)| events.contains(event));
        self.classes = enabled.map(|(_, class)| class).collect();
        self.events = events;
    }
}

/// Publishes an event, if its class is enabled.
pub(crate) fn notify(server: &mut Server, db: usize, key: &[u8], class: Class, event: &str) {
    if server.pubsub.notified_classes().intersects(class) {
        publish_notification(server, db, key, event);
    }
}

pub(crate) fn publish_notification(server: &mut Server, db: usize, key: &[u8], event: &str) {
    let Server { pubsub, clients, .. } = server;
    if pubsub.events.contains(KeyspaceEvents::KEYSPACE) {
        let channel = [format!("__keyspace@{db}__:").as_bytes(), key].concat();
        pubsub.publish(clients, &channel, event.as_bytes());
    }
    if pubsub.events.contains(KeyspaceEvents::KEYEVENT) {
        pubsub.publish(clients, format!("__keyevent@{db}__:{event}").as_bytes(), key);
    }
}
