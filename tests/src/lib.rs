//! Black-box tests on real processes, the simulator and the benchmark.
