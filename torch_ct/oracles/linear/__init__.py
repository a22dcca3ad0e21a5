"""The losses of a linear head on fixed features."""
