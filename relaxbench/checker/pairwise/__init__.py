"""The rules for objectives on pair weights: correlation clustering, multicut and modularity."""
