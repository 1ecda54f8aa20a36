//! The commands that rules can name.

use crate::Categories;

/// A command's ID is its position here. A subcommand is named `parent|child`.
#[derive(Debug, Default)]
pub struct Catalog(Vec<(&'static str, Categories)>);

impl Catalog {
    pub fn new(commands: Vec<(&'static str, Categories)>) -> Self {
        Self(commands)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|&(known, _)| known == name)
    }

    /// The command with its subcommands.
    pub(crate) fn family(&self, name: &str) -> Vec<usize> {
        self.select(|known, _| is_in_family(known, name))
    }

    pub(crate) fn in_category(&self, category: Categories) -> Vec<usize> {
        self.select(|_, categories| categories.contains(category))
    }

    fn select(&self, wanted: impl Fn(&str, Categories) -> bool) -> Vec<usize> {
        (0..self.0.len()).filter(|&id| wanted(self.0[id].0, self.0[id].1)).collect()
    }
}

fn is_in_family(name: &str, parent: &str) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}
