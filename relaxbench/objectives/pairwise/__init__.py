"""Pair weights: correlation clustering, cluster editing, multicut and modularity."""
