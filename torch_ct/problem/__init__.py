"""The problem as an immutable value, and the arguments that define it."""
