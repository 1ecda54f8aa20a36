//! Whole machines
