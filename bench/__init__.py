"""Benchmarks: Ignite beside its baselines, on one machine and in one run."""
