//! The commands that a client has queued since `MULTI`.

use commands::{Args, Flags, Row, Traits};

/// Where a client is in a transaction.
#[derive(Default)]
pub enum Transaction {
    #[default]
    None,
    Open(Box<Queue>),
    Running,
}

pub struct Queue {
    pub commands: Vec<(&'static Row, Vec<Vec<u8>>)>,
    pub intent: Intent,
    bytes: usize,
    /// The database that its last `SELECT` names.
    selected: Option<usize>,
    /// A command was refused, so `EXEC` will be.
    pub is_spoilt: bool,
}

/// What a request will do: for `EXEC`, what its queued commands will.
#[derive(Debug, Clone, Copy)]
pub struct Intent {
    /// The flags that any of its commands has.
    pub any: Flags,
    /// The flags that all of its commands have.
    pub all: Flags,
}

impl Transaction {
    pub fn open(has_watches: bool) -> Self {
        let mut intent = Intent { any: Flags::empty(), all: Flags::all() };
        // Whether `EXEC` runs at all shows whether the watched keys have changed.
        intent.all.set(Flags::NO_DATA, !has_watches);
        Self::Open(Box::new(Queue {
            commands: Vec::new(),
            intent,
            bytes: 0,
            selected: None,
            is_spoilt: false,
        }))
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open(_))
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    /// The number of queued commands, inside `MULTI`.
    pub fn queued_count(&self) -> Option<usize> {
        self.as_queue().map(|queue| queue.commands.len())
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.as_queue().map_or(0, |queue| queue.bytes)
    }

    #[inline]
    pub fn intent(&self, row: &Row) -> Intent {
        match self.as_queue() {
            Some(queue) if row.is(Traits::RUNS_QUEUE) => queue.intent,
            _ => Intent { any: row.spec.flags, all: row.spec.flags },
        }
    }

    /// `flags` is the row's, as changed by what the request's script declares.
    pub fn queue(&mut self, row: &'static Row, mut flags: Flags, args: Args<'_>) {
        let Self::Open(queue) = self else { unreachable!("commands queue only inside MULTI") };
        if queue.is_spoilt {
            return;
        }
        queue.commands.push((row, args.iter().map(|arg| arg.to_vec()).collect()));
        queue.bytes += args.iter().map(|arg| size_of::<Vec<u8>>() + arg.len()).sum::<usize>();
        if row.is(Traits::SELECTS_DB) {
            queue.selected =
                resp_codec::parse_u64(args[1]).map(|db| db as usize).or(queue.selected);
        }
        flags.set(Flags::NO_DATA, !row.spec.shows_data(args));
        queue.intent.any |= flags;
        queue.intent.all &= flags;
    }

    /// The database that the next command to be queued will run in, if the transaction changes it.
    pub fn selected_db(&self) -> Option<usize> {
        self.as_queue()?.selected
    }

    pub fn spoil(&mut self) {
        if let Self::Open(queue) = self {
            queue.is_spoilt = true;
        }
    }

    #[inline]
    pub(crate) fn as_queue(&self) -> Option<&Queue> {
        match self {
            Self::Open(queue) => Some(queue),
            _ => None,
        }
    }
}
