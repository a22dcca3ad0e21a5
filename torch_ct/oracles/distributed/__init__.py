"""Rows that are spread over several processes."""
