//! Watching, agreeing and failing over, as a state machine.
