"""Passes over the data: closures, linear heads and plain functions, with precision and sharding around them."""
