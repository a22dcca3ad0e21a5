"""A primal-dual interior-point method, for losses with kinks and for the l1 penalty."""
