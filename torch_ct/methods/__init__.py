"""Algorithms that propose points to the bounds. A fault here costs time and cannot make a bound false."""
