"""Local search heuristics for clusterings. They give no bounds, and do not use relaxations."""
