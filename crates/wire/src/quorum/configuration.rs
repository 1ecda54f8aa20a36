//! Who votes, and what else the whole group must agree on. It changes only by a record in the stream.

use std::fmt;

use super::Term;
use crate::{HostPort, ReplId};

/// The protocol of release 0.1, whose records hold only the voters.
pub const FIRST_LEVEL: u32 = 1;
/// The highest that this release speaks.
pub const OWN_LEVEL: u32 = 2;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Configuration {
    pub voters: Voters,
    /// Every voter understands this level of the protocol. The other fields are written down only
    /// above the first.
    pub level: u32,
    /// `quorum-voters`, or zero.
    pub size: usize,
    /// The last term that began without proof that its primary had every committed write.
    pub lossy_term: Option<Term>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Voters(pub Vec<Voter>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Voter {
    pub id: ReplId,
    /// Where it was last seen. It helps to find the voter, and never identifies it.
    pub address: Option<HostPort>,
}

impl Configuration {
    /// Refuses whatever it does not understand in full.
    pub fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split(' ').collect();
        let voters = Voters::parse(words[0])?;
        match words[1..] {
            [] => Some(Self { voters, ..Self::default() }),
            ["level", level, "size", size, "lossy", lossy] => {
                let level = level.parse().ok()?;
                let size = size.parse().ok()?;
                let lossy = Term::parse(lossy)?;
                let lossy_term = (lossy != Term::default()).then_some(lossy);
                let is_known_level = (FIRST_LEVEL..=OWN_LEVEL).contains(&level);
                is_known_level.then_some(Self { voters, level, size, lossy_term })
            }
            _ => None,
        }
    }
}

impl Default for Configuration {
    fn default() -> Self {
        Self { voters: Voters::default(), level: FIRST_LEVEL, size: 0, lossy_term: None }
    }
}

impl Voters {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let voter = |text: &str| {
            let (id, address) = match text.split_once('@') {
                Some((id, address)) => (id, Some(HostPort::parse(address)?)),
                None => (text, None),
            };
            Some(Voter { id: ReplId::parse(id.as_bytes())?, address })
        };
        text.split(',').map(voter).collect::<Option<_>>().map(Self)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Voter> + Clone {
        self.0.iter()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, id: ReplId) -> Option<&Voter> {
        self.iter().find(|voter| voter.id == id)
    }

    pub fn has(&self, id: ReplId) -> bool {
        self.get(id).is_some()
    }

    pub fn majority(&self) -> usize {
        self.count() / 2 + 1
    }

    pub fn is_majority(&self, count: usize) -> bool {
        count >= self.majority()
    }
}

impl Voter {
    pub fn is_at(&self, address: &HostPort) -> bool {
        self.address.as_ref().is_some_and(|own| own.is_same(address))
    }

    /// For a person to read.
    pub fn name(&self) -> String {
        self.address.as_ref().map_or(self.id.to_string(), HostPort::to_string)
    }
}

/// The alternate form has every field at any level, for a reader that is known to understand them.
impl fmt::Display for Configuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.voters)?;
        if self.level > FIRST_LEVEL || f.alternate() {
            let lossy = self.lossy_term.unwrap_or_default();
            write!(f, " level {} size {} lossy {lossy}", self.level, self.size)?;
        }
        Ok(())
    }
}

impl fmt::Display for Voters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, voter) in self.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { "," }, voter.id)?;
            if let Some(address) = &voter.address {
                write!(f, "@{address}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_levels_are_read_back_and_a_later_one_is_refused() {
        let voters = format!("{}@::1:6379,{}", "a".repeat(40), "b".repeat(40));
        for rest in ["", " level 2 size 0 lossy 0.0", " level 2 size 5 lossy 7.0"] {
            let text = format!("{voters}{rest}");
            assert_eq!(Configuration::parse(&text).unwrap().to_string(), text);
        }
        for rest in [" level 3 size 0 lossy 0.0", " level 2 size 0 lossy 0.0 weights 1"] {
            assert_eq!(Configuration::parse(&format!("{voters}{rest}")), None);
        }
    }
}
