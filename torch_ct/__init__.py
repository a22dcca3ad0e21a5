"""Worst-group and constrained training with a certificate. Only the names exported here are public."""

from torch_ct.bounds.certificate import Certificate, Convexity, Status

__all__ = [
    "Certificate",
    "Convexity",
    "Status",
]
