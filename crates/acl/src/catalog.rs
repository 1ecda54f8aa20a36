//! The commands that rules can name.

use crate::Categories;

/// A command's ID is its position here. A subcommand is named `parent|child`.
#[derive(Debug)]
pub struct Catalog {
    commands: Vec<(&'static str, Categories)>,
    is_absent: fn(&[u8]) -> bool,
}

impl Default for Catalog {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl Catalog {
    pub fn new(commands: Vec<(&'static str, Categories)>) -> Self {
        Self { commands, is_absent: |_| false }
    }

    /// Rules may also name these commands and `@categories`, and then allow or deny nothing.
    pub fn with_absent(self, is_absent: fn(&[u8]) -> bool) -> Self {
        Self { is_absent, ..self }
    }

    pub(crate) fn is_absent(&self, name: &str) -> bool {
        (self.is_absent)(name.as_bytes())
    }

    pub(crate) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.commands.iter().position(|&(known, _)| known == name)
    }

    /// The command with its subcommands.
    pub(crate) fn family(&self, name: &str) -> Vec<usize> {
        self.select(|known, _| is_in_family(known, name))
    }

    pub(crate) fn in_category(&self, category: Categories) -> Vec<usize> {
        self.select(|_, categories| categories.contains(category))
    }

    fn select(&self, wanted: impl Fn(&str, Categories) -> bool) -> Vec<usize> {
        (0..self.commands.len())
            .filter(|&id| wanted(self.commands[id].0, self.commands[id].1))
            .collect()
    }
}

fn is_in_family(name: &str, parent: &str) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}
