//! Keyspace notifications.

use commands::Class;
use config::KeyspaceEvents;

use super::PubSub;
use crate::Clients;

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

    /// Publishes an event, if its class is enabled.
    pub fn notify(
        &mut self,
        clients: &mut Clients,
        db: usize,
        key: &[u8],
        class: Class,
        event: &str,
    ) {
        if self.notified_classes().intersects(class) {
            self.publish_notification(clients, db, key, event);
        }
    }

    pub fn publish_notification(
        &mut self,
        clients: &mut Clients,
        db: usize,
        key: &[u8],
        event: &str,
    ) {
        if self.events.contains(KeyspaceEvents::KEYSPACE) {
            let channel = [format!("__keyspace@{db}__:").as_bytes(), key].concat();
            self.publish(clients, &channel, event.as_bytes());
        }
        if self.events.contains(KeyspaceEvents::KEYEVENT) {
            self.publish(clients, format!("__keyevent@{db}__:{event}").as_bytes(), key);
        }
    }
}
