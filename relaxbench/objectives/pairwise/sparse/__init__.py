"""The search on a large sparse graph: a linear program, trees on subgraphs, and a local search."""
