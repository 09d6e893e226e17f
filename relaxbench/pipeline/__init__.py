"""One cell of the benchmark: solve, certify, round, measure."""
