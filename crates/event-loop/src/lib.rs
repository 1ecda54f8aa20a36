//! Listeners, connections, timers, signals, name resolution and worker threads.
