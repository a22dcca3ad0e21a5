"""Certified linear heads: fitting, tuning and refitting them, with their inputs and reports."""
