"""What users call: certifiers, heads, features and the mini-batch loss."""
