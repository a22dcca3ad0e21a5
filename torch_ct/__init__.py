"""Worst-group and constrained training with a certificate. Only the names exported here are public."""

from torch_ct.certifiers.constrained import ConstrainedCertifier
from torch_ct.certifiers.group_dro import GroupDROCertifier
from torch_ct.certifiers.saddle import SaddleResult, solve_saddle
from torch_ct.dual.domains import Box, Polytope, Simplex
from torch_ct.dual.uncertainty import ChiSquarePenalty, CVaR, KLPenalty, L1Penalty
from torch_ct.heads.evaluate import evaluate
from torch_ct.heads.evaluation import Evaluation, EvaluationRow
from torch_ct.heads.fit import fit_head
from torch_ct.heads.gap import HeadGap
from torch_ct.heads.refit import refit_head
from torch_ct.heads.report import GroupReport, GroupRow
from torch_ct.heads.result import HeadFit, PathPoint
from torch_ct.loop.loop import GroupDROLoop
from torch_ct.loop.result import LoopResult
from torch_ct.networks.features import extract_features
from torch_ct.networks.readout import Readout
from torch_ct.online.loss import GroupDROLoss
from torch_ct.online.sampler import GroupBalancedSampler
from torch_ct.pickles import accept_released_pickles
from torch_ct.problem.limits import Limit
from torch_ct.proof.certificate import Certificate, Convexity, Status

__version__ = "0.4.0"

__all__ = [
    "Box",
    "CVaR",
    "Certificate",
    "ChiSquarePenalty",
    "ConstrainedCertifier",
    "Convexity",
    "Evaluation",
    "EvaluationRow",
    "GroupBalancedSampler",
    "GroupDROCertifier",
    "GroupDROLoop",
    "GroupDROLoss",
    "GroupReport",
    "GroupRow",
    "HeadFit",
    "HeadGap",
    "KLPenalty",
    "L1Penalty",
    "Limit",
    "LoopResult",
    "PathPoint",
    "Polytope",
    "Readout",
    "SaddleResult",
    "Simplex",
    "Status",
    "evaluate",
    "extract_features",
    "fit_head",
    "refit_head",
    "solve_saddle",
]

accept_released_pickles({name: globals()[name] for name in __all__})
