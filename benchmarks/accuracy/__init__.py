"""Worst-group test accuracy of `refit_head` and `GroupDROLoss` beside their peers."""
