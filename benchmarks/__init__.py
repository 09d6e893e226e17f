"""Benchmarks for asv. They call only the public interface, so that they run on any release."""
