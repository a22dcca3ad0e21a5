"""Worst-group and constrained training with a certificate. Only the names exported here are public."""

from torch_ct.bounds.certificate import Certificate, Convexity, Status
from torch_ct.dual.domains import Box, Polytope, Simplex
from torch_ct.dual.uncertainty import ChiSquarePenalty, CVaR, KLPenalty, L1Penalty
from torch_ct.training.constrained import ConstrainedCertifier
from torch_ct.training.features import extract_features
from torch_ct.training.group_dro import GroupDROCertifier
from torch_ct.training.head_gap import HeadGap
from torch_ct.training.heads import fit_head
from torch_ct.training.minibatch import GroupDROLoss
from torch_ct.training.refit import refit_head
from torch_ct.training.saddle import solve_saddle
from torch_ct.training.sampler import GroupBalancedSampler

__all__ = [
    "Box",
    "CVaR",
    "Certificate",
    "ChiSquarePenalty",
    "ConstrainedCertifier",
    "Convexity",
    "GroupBalancedSampler",
    "GroupDROCertifier",
    "GroupDROLoss",
    "HeadGap",
    "KLPenalty",
    "L1Penalty",
    "Polytope",
    "Simplex",
    "Status",
    "extract_features",
    "fit_head",
    "refit_head",
    "solve_saddle",
]
