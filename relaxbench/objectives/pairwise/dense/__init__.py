"""The search on a dense component: a semidefinite bound, and branching."""
