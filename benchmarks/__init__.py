"""Measurements beside peers. `make benchmarks` runs them all and rewrites docs/benchmarks.md."""
