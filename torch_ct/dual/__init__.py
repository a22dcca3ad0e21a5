"""The small block: sets, penalties, centres, LP and QP, in NumPy and SciPy."""
