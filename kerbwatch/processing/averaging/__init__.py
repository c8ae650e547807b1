"""Averages readings over intervals. `means.interval_means` is the entry point."""
