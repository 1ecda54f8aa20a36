//! One server's count of its memory, over all of its threads.
//!
//! The allocator keeps a balance for each thread: what it has allocated, less what it has freed.
//! The loop reads its own at no cost. Every other thread enters its own in the [`Ledger`] whenever
//! it wakes the loop, and when it ends. The sum is right only if every thread that exchanges memory
//! with the loop was started by [`spawn`].
//!
//! The ledger keeps two figures apart. Memory *in transit* is on its way to a disk, a replica or
//! being freed: a [`Parcel`], or what a thread from [`spawn_transient`] works with. The rest is
//! *kept*. Each move between the two is one atomic step, so no reader sees it half done.

use std::cell::RefCell;
use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use platform::sync::Mutex;
use platform::thread::{self, Thread};

#[derive(Debug)]
pub struct Ledger {
    /// Reads the calling thread's balance.
    balance: fn() -> isize,
    kept_bytes: AtomicIsize,
    transit_bytes: AtomicIsize,
    /// A thread that freed the standard library's record of it would do so too late to be counted.
    threads: Mutex<Vec<Box<dyn Thread>>>,
}

/// A value whose memory is in transit until it is dropped, on whichever thread.
///
/// Its size may be an estimate. What dropping it really frees is measured, so an error lasts no
/// longer than the parcel. Changing the value must not allocate or free.
#[derive(Debug)]
pub struct Parcel<T> {
    /// Absent only while the parcel is dropped.
    value: Option<T>,
    bytes: isize,
    ledger: Option<Arc<Ledger>>,
}

/// A thread's place in its server's ledger.
struct Account {
    ledger: Arc<Ledger>,
    role: Role,
    /// The part of the thread's balance that the ledger has, or is not to have.
    entered_bytes: isize,
    /// How much of the memory in transit is this thread's own.
    transit_bytes: isize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Loop,
    Lasting,
    Transient,
}

thread_local! {
    static ACCOUNT: RefCell<Option<Account>> = const { RefCell::new(None) };
}

impl Ledger {
    /// Makes the calling thread a server's loop. It comes before any of its threads is started.
    pub fn open(balance: fn() -> isize) -> Arc<Self> {
        let ledger = Arc::new(Self {
            balance,
            kept_bytes: 0.into(),
            transit_bytes: 0.into(),
            threads: Mutex::default(),
        });
        Account::open(ledger.clone(), Role::Loop);
        ledger
    }

    /// What to add to the loop's own balance, to get the memory that is not in transit.
    #[inline]
    pub fn kept_bytes(&self) -> isize {
        self.kept_bytes.load(Relaxed)
    }

    pub fn transit_bytes(&self) -> usize {
        self.transit_bytes.load(Relaxed).max(0).cast_unsigned()
    }

    /// Enters what the calling thread has allocated and freed since it last did. A long job calls
    /// this now and then, to keep reports up to date.
    pub fn settle() {
        with_account(Account::settle);
    }

    /// Runs `work`, and leaves what it allocates out of the count. It is for memory that something
    /// outside the server will free.
    pub fn write_off<T>(work: impl FnOnce() -> T) -> T {
        let Some(ledger) = current() else { return work() };
        let (outcome, bytes) = ledger.measure(work);
        ledger.add_kept(take_out(bytes) - bytes);
        outcome
    }

    fn measure<T>(&self, work: impl FnOnce() -> T) -> (T, isize) {
        let before = (self.balance)();
        let outcome = work();
        (outcome, (self.balance)() - before)
    }

    fn add_kept(&self, bytes: isize) {
        self.kept_bytes.fetch_add(bytes, Relaxed);
    }

    fn add_transit(&self, bytes: isize) {
        self.transit_bytes.fetch_add(bytes, Relaxed);
    }
}

/// Starts a thread of the calling thread's server.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_as(Role::Lasting, name, work)
}

/// Starts a thread whose memory is in transit until it ends. What it leaves behind is then kept.
pub fn spawn_transient(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_as(Role::Transient, name, work)
}

impl<T> Parcel<T> {
    /// For a value that the loop has made, or a thread from [`spawn`], of about `bytes`.
    pub fn new(value: T, bytes: usize) -> Self {
        let mut parcel = Self { value: Some(value), bytes: 0, ledger: current() };
        parcel.add_to_estimate(bytes);
        parcel
    }

    /// Corrects an estimate that has turned out too low.
    pub fn add_to_estimate(&mut self, bytes: usize) {
        let bytes = bytes.cast_signed();
        self.bytes += bytes;
        if let Some(ledger) = &self.ledger {
            ledger.add_kept(-bytes);
            ledger.add_transit(bytes);
        }
    }

    /// For a value that is made now, on any thread. Its size is measured.
    pub fn make(make: impl FnOnce() -> T) -> Self {
        let Some(ledger) = current() else { return Self::new(make(), 0) };
        let (value, bytes) = ledger.measure(make);
        ledger.add_kept(take_out(bytes) - bytes);
        ledger.add_transit(bytes);
        Self { value: Some(value), bytes, ledger: Some(ledger) }
    }
}

impl<T> Deref for Parcel<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("a parcel has its value until it is dropped")
    }
}

impl<T> DerefMut for Parcel<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("a parcel has its value until it is dropped")
    }
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Parcel<T> {
    fn as_ref(&self) -> &[u8] {
        (**self).as_ref()
    }
}

impl<T> Drop for Parcel<T> {
    fn drop(&mut self) {
        let Some(ledger) = &self.ledger else { return };
        let ((), change) = ledger.measure(|| self.value = None);
        ledger.add_kept(self.bytes + take_out(change));
        ledger.add_transit(-self.bytes);
    }
}

impl Account {
    fn open(ledger: Arc<Ledger>, role: Role) {
        ACCOUNT.set(Some(Self { ledger, role, entered_bytes: 0, transit_bytes: 0 }));
    }

    fn settle(&mut self) {
        if self.role == Role::Loop {
            return;
        }
        let change = (self.ledger.balance)() - self.entered_bytes;
        self.entered_bytes += change;
        if self.role == Role::Transient {
            self.transit_bytes += change;
            self.ledger.add_transit(change);
        } else {
            self.ledger.add_kept(change);
        }
    }
}

/// It is a thread's first local value, and so is dropped after the others have freed their memory.
impl Drop for Account {
    fn drop(&mut self) {
        self.settle();
        self.ledger.add_kept(self.transit_bytes);
        self.ledger.add_transit(-self.transit_bytes);
    }
}

fn spawn_as(role: Role, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let Some(ledger) = current() else { return thread::spawn(name, work).map(drop) };
    let inherited = ledger.clone();
    let thread = thread::spawn(name, move || {
        Account::open(inherited, role);
        work();
    })?;
    let mut threads = ledger.threads.lock();
    threads.retain(|earlier| !earlier.is_finished());
    threads.push(thread);
    Ok(())
}

/// Takes a change out of the calling thread's account. Returns how much of it the caller must
/// enter in the ledger: on the loop nothing, since the loop's balance is always part of the sum.
fn take_out(change: isize) -> isize {
    let is_loop = with_account(|account| {
        account.entered_bytes += change;
        account.role == Role::Loop
    });
    if is_loop == Some(true) { 0 } else { change }
}

fn current() -> Option<Arc<Ledger>> {
    with_account(|account| account.ledger.clone())
}

fn with_account<T>(work: impl FnOnce(&mut Account) -> T) -> Option<T> {
    ACCOUNT.try_with(|account| account.borrow_mut().as_mut().map(work)).ok().flatten()
}
