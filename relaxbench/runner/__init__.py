"""Sweeps: a suite expands into cells, a worker pool runs them, and a store saves the rows."""
