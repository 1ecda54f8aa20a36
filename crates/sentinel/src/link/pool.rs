//! All the links of one Sentinel.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::{Access, Link, Purpose};
use crate::env::Env;
use crate::ids::{GroupId, LinkId};
use crate::{Address, ConnectionId};

#[derive(Debug, Default)]
pub(crate) struct Links {
    slots: Vec<Option<Link>>,
    free: Vec<LinkId>,
    to_sentinels: BTreeMap<Address, LinkId>,
}

impl Links {
    /// The caller becomes a user by calling [`Link::set_pace`], which also starts the link.
    pub fn open(
        &mut self,
        to: &Address,
        purpose: Purpose,
        access: Arc<Access>,
        env: &Env,
    ) -> LinkId {
        let is_shared = purpose == Purpose::Sentinel;
        if is_shared && let Some(id) = self.to_sentinels.get(to) {
            return *id;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            LinkId(self.slots.len() - 1)
        });
        self.slots[id.0] = Some(Link::new(id, to.clone(), purpose, access, env.clock.now));
        if is_shared {
            self.to_sentinels.insert(to.clone(), id);
        }
        id
    }

    pub fn release(&mut self, id: LinkId, user: GroupId, env: &mut Env) {
        let link = &mut self[id];
        link.users.remove(&user);
        if !link.users.is_empty() {
            return link.recompute_pace(env);
        }
        link.close(env);
        self.slots[id.0] = None;
        self.free.push(id);
        self.to_sentinels.retain(|_, shared| *shared != id);
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.slots[id.0].as_mut()
    }

    /// The link that `connection` serves, unless it has been closed.
    pub fn served_by(&mut self, connection: ConnectionId) -> Option<&mut Link> {
        let link = self.slots.get_mut(connection.link.0)?.as_mut()?;
        (link.connection.as_ref()?.id == connection).then_some(link)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.slots.iter_mut().flatten()
    }

    pub fn ids(&self) -> impl Iterator<Item = LinkId> {
        self.slots.iter().flatten().map(|link| link.id)
    }

    pub fn set_sentinel_access(&mut self, access: &Arc<Access>, env: &mut Env) {
        for link in self.iter_mut().filter(|link| link.purpose == Purpose::Sentinel) {
            link.set_access(access, env);
        }
    }
}

impl Index<LinkId> for Links {
    type Output = Link;

    fn index(&self, id: LinkId) -> &Link {
        self.slots[id.0].as_ref().expect("a link outlives its users")
    }
}

impl IndexMut<LinkId> for Links {
    fn index_mut(&mut self, id: LinkId) -> &mut Link {
        self.get_mut(id).expect("a link outlives its users")
    }
}
