"""The one way to run a problem: the solver, when it stops, and the witness."""
