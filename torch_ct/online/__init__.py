"""Mini-batch training of a whole network, which certifies nothing."""
