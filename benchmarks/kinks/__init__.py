"""Kinked losses and l1, against CVXPY and the solvers for fixed weights."""
