//! The settings table, its parser and its rewriter.
