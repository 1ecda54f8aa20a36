//! Keyspace notifications.

use commands::Class;
use config::KeyspaceEvents;

use super::PubSub;
use crate::Clients;

const CLASSES: [(KeyspaceEvents, Class); 13] = [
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
    (KeyspaceEvents::OVERWRITTEN, Class::OVERWRITTEN),
    (KeyspaceEvents::TYPE_CHANGED, Class::TYPE_CHANGED),
];

impl PubSub {
    pub fn set_notified_events(&mut self, events: KeyspaceEvents) {
        let enabled = CLASSES.into_iter().filter(|&(event, _)| events.contains(event));
        self.classes = enabled.map(|(_, class)| class).collect();
        self.classes.set(Class::FIELDS, events.intersects(KeyspaceEvents::FIELD_CHANNELS));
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

    /// Publishes an event together with the fields of the hash that it is about.
    pub fn publish_field_notification(
        &mut self,
        clients: &mut Clients,
        db: usize,
        (key, fields): (&[u8], &[&[u8]]),
        event: &str,
    ) {
        // Each name goes with its length, so any bytes can be told apart.
        let counted = |name: &[u8]| [format!("{}:", name.len()).as_bytes(), name].concat();
        let list = fields.iter().map(|field| counted(field)).collect::<Vec<_>>().join(&b',');
        let channel = |kind: &str, parts: &[&[u8]]| {
            [format!("__subkey{kind}@{db}__:").as_bytes(), &parts.concat()].concat()
        };
        let event = event.as_bytes();
        if self.events.contains(KeyspaceEvents::SUBKEYSPACE) {
            self.publish(clients, &channel("space", &[key]), &[event, b"|", &list].concat());
        }
        if self.events.contains(KeyspaceEvents::SUBKEYEVENT) {
            let message = [&counted(key)[..], b"|", &list].concat();
            self.publish(clients, &channel("event", &[event]), &message);
        }
        if self.events.contains(KeyspaceEvents::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
            for field in fields {
                self.publish(clients, &channel("spaceitem", &[key, b"\n", field]), event);
            }
        }
        if self.events.contains(KeyspaceEvents::SUBKEYSPACE_EVENT) {
            self.publish(clients, &channel("spaceevent", &[event, b"|", key]), &list);
        }
    }
}
