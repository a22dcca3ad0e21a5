"""Worst-group and constrained training with a certificate. Only the names exported here are public."""

from torch_ct.bounds.certificate import Certificate, Convexity, Status
from torch_ct.training.features import extract_features
from torch_ct.training.minibatch import GroupDROLoss
from torch_ct.training.sampler import GroupBalancedSampler

__all__ = [
    "Certificate",
    "Convexity",
    "GroupBalancedSampler",
    "GroupDROLoss",
    "Status",
    "extract_features",
]
