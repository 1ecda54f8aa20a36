//! What an operator can see of a deployment. It is the same for both products until they diverge.

use std::fmt;

/// A server's place. At each rest the primary is given the first, and the replicas the next ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seat(pub usize);

#[derive(Clone, PartialEq, Eq)]
pub struct Situation {
    pub servers: Vec<State>,
    /// Where an application would write: the Sentinels' choice, or else the operator's.
    pub named: Seat,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Down,
    Stalled,
    /// It runs, and did not answer.
    Silent,
    Primary,
    /// One that is current has applied all that its running primary has sent.
    Replica {
        of: Seat,
        is_current: bool,
    },
}

impl State {
    pub fn is_up(self) -> bool {
        matches!(self, State::Primary | State::Replica { .. })
    }
}

impl Situation {
    pub fn state(&self, seat: Seat) -> State {
        self.servers[seat.0]
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        (0..self.servers.len()).map(Seat)
    }

    /// The running primary that this server's stream comes from, through any others in between.
    pub fn source_of(&self, mut seat: Seat) -> Option<Seat> {
        for _ in self.seats() {
            match self.state(seat) {
                State::Primary => return Some(seat),
                State::Replica { of, .. } => seat = of,
                _ => break,
            }
        }
        None
    }

    /// Whether every replica that can reach a primary has caught up with it.
    pub fn has_caught_up(&self) -> bool {
        self.seats().all(|seat| match self.state(seat) {
            State::Silent => false,
            State::Replica { is_current, .. } => is_current || self.source_of(seat).is_none(),
            _ => true,
        })
    }

    /// Whether this is the named primary, or follows it and has caught up.
    pub fn is_in_place(&self, seat: Seat) -> bool {
        match self.state(seat) {
            State::Primary => seat == self.named,
            state => state == State::Replica { of: self.named, is_current: true },
        }
    }
}

impl fmt::Debug for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", ["A", "B", "C"][self.0])
    }
}

impl fmt::Display for Situation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for seat in self.seats() {
            match self.state(seat) {
                State::Down => write!(f, "{seat:?} down, "),
                State::Stalled => write!(f, "{seat:?} stalled, "),
                State::Silent => write!(f, "{seat:?} silent, "),
                State::Primary => write!(f, "{seat:?} primary, "),
                State::Replica { of, is_current: true } => write!(f, "{seat:?} follows {of:?}, "),
                State::Replica { of, .. } => write!(f, "{seat:?} waits for {of:?}, "),
            }?;
        }
        write!(f, "{:?} named", self.named)
    }
}
