"""Scripts for developers. Unlike the benchmarks, they may import private names."""
