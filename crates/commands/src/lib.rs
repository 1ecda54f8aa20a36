//! What each data command means.
