"""Worst-group test accuracy of `tune=True`, `floors=` and `GroupDROLoss` beside their peers."""
