"""The search behind `cluster`, for any objective.

`driver` runs a search and certifies its result. `scheduler` divides the time among components.
`component` owns an incumbent and a bound, and `branch_and_bound` owns the tree. What is specific to
an objective comes from `relaxbench.objectives`, which this package does not import.
"""
