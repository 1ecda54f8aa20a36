//! One seed: a group starts, and goes through a few storms of faults with a rest after each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use fastrand::Rng;

use crate::checks::Ledger;
use crate::faults::{self, Storm};
use crate::kernel::{self, sleep, world};
use crate::plan::{Mode, Plan, pick};
use crate::site::{Node, Record};
use crate::{checks, report, rest, workload};

/// What the operator, the faults and the clients share. No node can see it.
#[derive(Default)]
pub struct State {
    pub nodes: BTreeMap<Node, Record>,
    pub ledger: Ledger,
    /// What has been done since the last rest.
    pub storm: Storm,
    /// The faults of the earlier storms too.
    pub past_faults: BTreeSet<faults::Fault>,
    /// Clients start no request while this holds.
    pub is_resting: bool,
    pub busy_clients: usize,
}

const SENTINEL_COUNT: usize = 3;
const STORM_COUNT: usize = 2;

static PLAN: OnceLock<Plan> = OnceLock::new();
static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);

pub fn plan() -> &'static Plan {
    PLAN.get().expect("the run has begun")
}

/// `work` must not wait.
pub fn state<T>(work: impl FnOnce(&mut State) -> T) -> T {
    work(&mut STATE.lock().unwrap_or_else(PoisonError::into_inner))
}

/// A generator for the calling thread, which the seed decides.
pub fn new_rng() -> Rng {
    Rng::with_seed(platform::random_u64())
}

pub fn start(seed: u64, mode: Mode, prints_log: bool) -> ! {
    // Each thread would otherwise have huge pages cleared for it.
    let _only_slower = rustix::thread::disable_transparent_huge_pages(true);
    report::begin(prints_log);
    // The modes get different runs from one seed.
    kernel::run(seed * 2 + mode as u64, move || {
        let mut rng = new_rng();
        let plan = PLAN.get_or_init(|| Plan::draw(mode, &mut rng));
        report::note(format!("{plan:?}"));
        world(|world| world.network.window_bytes = pick(&mut rng, &[8 << 10, 256 << 10, 4 << 20]));
        found_group(plan);
        rest::rest();
        workload::start_clients();
        for _ in 0..STORM_COUNT {
            sleep(Duration::from_millis(rng.u64(200..1500)));
            faults::storm(&mut rng);
            rest::rest();
            checks::check_conduct();
        }
        report::pass();
    })
}

fn found_group(plan: &Plan) {
    let primary = Node::add_server(None);
    primary.start();
    (1..plan.server_count).for_each(|_| Node::add_server(Some(primary)).start());
    sleep(Duration::from_millis(300));
    (0..SENTINEL_COUNT).for_each(|_| Node::add_sentinel(primary).start());
}
