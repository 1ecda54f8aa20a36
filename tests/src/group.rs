//! The usual deployment: a primary, two replicas and three Sentinels.

use crate::{Client, Launch, Node, Program, Reply, wait_for, wait_until};

pub struct Group {
    /// The first one starts as the primary.
    pub servers: Vec<Node>,
    pub sentinels: Vec<Node>,
}

impl Group {
    pub const NAME: &str = "mymaster";

    /// `adjust` is given each server's index and launch. `settings` are lines for each Sentinel.
    pub fn start(
        sentinels: [Program; 3],
        settings: &str,
        adjust: impl Fn(usize, Launch) -> Launch,
    ) -> Group {
        Self::start_with(settings, adjust, |index, launch| launch.program(sentinels[index]))
    }

    /// Like [`Group::start`], with a second function that is given each Sentinel's launch.
    pub fn start_with(
        settings: &str,
        adjust: impl Fn(usize, Launch) -> Launch,
        adjust_sentinel: impl Fn(usize, Launch) -> Launch,
    ) -> Group {
        // With a config file, a server keeps across restarts the role that Sentinel gives it.
        let launch = |index, config: &str| adjust(index, Node::primary().config(config)).start();
        let mut servers = vec![launch(0, "")];
        let following = format!("replicaof 127.0.0.1 {}\n", servers[0].port());
        servers.extend([1, 2].map(|index| launch(index, &following)));
        servers[1..].iter().for_each(|replica| replica.wait_in_sync_with(&servers[0]));

        let monitor = format!(
            "sentinel monitor {} 127.0.0.1 {} 2\n{settings}\n",
            Self::NAME,
            servers[0].port()
        );
        let sentinels =
            [0, 1, 2].map(|index| adjust_sentinel(index, Node::sentinel(&monitor)).start());
        let group = Group { servers, sentinels: sentinels.into() };
        group.wait_until_acquainted();
        group
    }

    /// Regent throughout, with a primary that counts as down after a second.
    pub fn regent() -> Group {
        Self::start(
            [Program::Regent; 3],
            "sentinel down-after-milliseconds mymaster 1000",
            |_, launch| launch,
        )
    }

    /// Runs `SENTINEL FAILOVER` as soon as the last one is over, and returns the new primary's index.
    pub fn fail_over(&self) -> usize {
        let mut sentinel = self.sentinels[0].client();
        let old = self.named_by(&mut sentinel);
        wait_until("the failover is accepted", || {
            sentinel.call(["SENTINEL", "FAILOVER", Self::NAME]).as_error().is_none()
        });
        self.wait_for_primary_other_than(old)
    }

    /// Waits until every server has all that this one has.
    pub fn wait_in_sync_with(&self, primary: usize) {
        for (_, replica) in self.servers.iter().enumerate().filter(|(index, _)| *index != primary) {
            replica.wait_for_info("master_port", self.servers[primary].port());
            replica.wait_in_sync_with(&self.servers[primary]);
        }
    }

    /// Waits until each Sentinel is connected to both replicas and both other Sentinels.
    pub fn wait_until_acquainted(&self) {
        self.wait_until_replicas_are_known();
        self.wait_until_known("SENTINELS", "sentinel");
    }

    pub fn wait_until_replicas_are_known(&self) {
        self.wait_until_known("REPLICAS", "slave");
    }

    fn wait_until_known(&self, members: &str, flags: &str) {
        for sentinel in &self.sentinels {
            wait_until(&format!("port {} has found its {members}", sentinel.port()), || {
                let found = sentinel.call(["SENTINEL", members, Self::NAME]);
                let is_known = |member: &&crate::Frame| {
                    let fields = member.fields();
                    fields["flags"].text() == flags
                        && fields
                            .get("master-link-status")
                            .is_none_or(|status| status.text() == "ok")
                };
                found.items().iter().filter(is_known).count() == 2
            });
        }
    }

    /// The index of the server that a Sentinel names as the primary.
    pub fn named_by(&self, sentinel: &mut Client) -> usize {
        let port =
            sentinel.call(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::NAME]).items()[1].int();
        self.servers
            .iter()
            .position(|server| i64::from(server.port()) == port)
            .expect("the primary is one of the servers")
    }

    /// Waits until every running Sentinel names the same primary.
    pub fn wait_for_agreement(&self) -> usize {
        self.wait_for_primary_that(|_| true)
    }

    /// Waits until every running Sentinel names the same primary, other than `old`.
    pub fn wait_for_primary_other_than(&self, old: usize) -> usize {
        self.wait_for_primary_that(|index| index != old)
    }

    fn wait_for_primary_that(&self, is_wanted: impl Fn(usize) -> bool) -> usize {
        let mut clients: Vec<_> =
            self.sentinels.iter().filter_map(|node| node.try_client().ok()).collect();
        wait_for("the Sentinels agree on a new primary", || {
            let named: Vec<_> = clients.iter_mut().map(|client| self.named_by(client)).collect();
            named.iter().all(|&index| index == named[0] && is_wanted(index)).then(|| named[0])
        })
    }
}
