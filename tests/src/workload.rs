//! Writes of every type, for tests that compare copies of the data.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;

use crate::{Client, Node, show};

/// Writes to a server from a thread of its own, until it is stopped.
pub struct Writer {
    is_stopped: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

/// `K` stands for one of a few keys, and `N` for a number. Keys ending in 0 grow past every limit
/// of the compact forms.
const WRITES: [&str; 22] = [
    "SET string:K valueN",
    "SET expiring:K N EX 100000",
    "APPEND long:K abcdefghijN",
    "INCRBYFLOAT float:K 0.N",
    "SETBIT bits:K N 1",
    "PFADD hll:K N",
    "RPUSH list:K N itemN",
    "LPOP list:K",
    "HSET hash:K fieldN N",
    "HINCRBYFLOAT hash:K sum 1.5",
    "SADD integers:K N",
    "SADD set:K memberN otherN",
    "SPOP set:K",
    "ZADD zset:K N.5 memberN",
    "ZINCRBY zset:K 1 counter",
    "GEOADD geo:K 13.N 38.N placeN",
    "XADD stream:K MAXLEN ~ 300 * field N",
    "XREADGROUP GROUP readers reader COUNT 1 STREAMS stream:K >",
    "COPY hash:K copy:K REPLACE",
    "EXPIRE hash:K 100000",
    "MOVE string:K 1",
    "DEL hll:K",
];
const KEYS: u32 = 40;

thread_local! {
    /// Each test has a thread of its own, and so sends the same writes on every run.
    static RNG: RefCell<Rng> = const { RefCell::new(Rng::with_seed(1)) };
}

/// Sends `count` random writes.
#[track_caller]
pub fn write_all_types(client: &mut Client, count: usize) {
    let groups = (0..KEYS).map(|key| format!("XGROUP CREATE stream:{key} readers 0 MKSTREAM"));
    client.pipeline(groups);
    for reply in client.pipeline(random_writes(count)) {
        assert!(reply.as_error().is_none(), "{}", show(&reply));
    }
}

/// Those that read a stream fail, unless [`write_all_types`] has made its group.
pub fn random_writes(count: usize) -> impl Iterator<Item = String> {
    let mut rng = RNG.with_borrow_mut(Rng::fork);
    (0..count).map(move |_| random_write(&mut rng))
}

fn random_write(rng: &mut Rng) -> String {
    let key = if rng.bool() { 0 } else { rng.u32(..KEYS) };
    let template = rng.choice(WRITES).expect("there are some");
    let fill_in = |word: &str| {
        let is_keyword = word != "N" && word.chars().all(|letter| letter.is_ascii_uppercase());
        if is_keyword {
            return word.to_owned();
        }
        word.replace('K', &key.to_string()).replace('N', &rng.u32(..5000).to_string())
    };
    template.split(' ').map(fill_in).collect::<Vec<_>>().join(" ")
}

impl Writer {
    pub fn start(node: &Node) -> Writer {
        let mut client = node.client();
        let is_stopped = Arc::new(AtomicBool::new(false));
        let flag = is_stopped.clone();
        let thread = thread::spawn(move || {
            while !flag.load(Relaxed) {
                write_all_types(&mut client, 50);
                thread::sleep(Duration::from_millis(5));
            }
        });
        Writer { is_stopped, thread }
    }

    pub fn stop(self) {
        self.is_stopped.store(true, Relaxed);
        self.thread.join().expect("every write succeeded");
    }
}

/// Makes the AOF and the replication stream grow, and not the data.
pub fn overwrite(primary: &Node, megabytes: usize) {
    let value = "x".repeat(1 << 20);
    let mut client = primary.client();
    (0..megabytes).for_each(|_| client.ok(["SET", "large", &value]));
}
