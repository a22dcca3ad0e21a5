"""The optimizers, `solve_saddle`, and their checkpoints."""
