"""Third-party conic solvers.

run            the common loop: solve, then tighten the tolerance
cvxpy_solvers  SCS and Clarabel
mosek          MOSEK
executables    CSDP and SDPA, which run as subprocesses
"""
