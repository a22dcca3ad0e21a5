"""The table of recoveries, without a solver."""

import math
from dataclasses import replace

import pytest

from torch_ct.driver.run import Action, Bounded, Confirmed, Contradicted, Guide, next_action
from torch_ct.proof.bracket import ContradictionError
from torch_ct.proof.checker import Ending
from torch_ct.proof.pieces import RowsChangedError
from torch_ct.proof.rounding import AnotherFunctionError

NEAR = Bounded(
    Ending.CLOSED, certified=False, gap=2e-6, charge=0.0, target=1e-6, refuted=False,
    guide=Guide.KERNELS, estimated_gap=9e-7, stuck=False, in_float32=True,
)  # fmt: skip
FAR = replace(NEAR, gap=0.1)
AT_ITS_LIMIT = replace(FAR, ending=Ending.STALLED, estimated_gap=0.1)
DOUBTFUL = replace(FAR, refuted=True, guide=Guide.EARLIER_PROGRAM)
UNLIKE = Contradicted(AnotherFunctionError(), is_recording=True, is_old=False)
CROSSED, BARELY_CROSSED = ContradictionError(), ContradictionError()
BARELY_CROSSED.excess = 1e-9

TABLE = {
    "certified": (replace(NEAR, certified=True), [], Action.ACCEPT),
    "ended before": (Confirmed(), [], Action.ACCEPT),
    "out of budget": (replace(FAR, ending=Ending.BUDGET), [], Action.ACCEPT),
    "not convex": (replace(FAR, refuted=True, guide=Guide.PROGRAM), [], Action.ACCEPT),
    "the user's code overflows": (replace(FAR, charge=math.inf), [], Action.ACCEPT),
    "rounding alone fills the tolerance": (replace(NEAR, charge=1e-3, gap=9e-7), [], Action.ACCEPT),
    "the kernels were right": (AT_ITS_LIMIT, [], Action.ACCEPT),
    "the program itself is stuck": (replace(AT_ITS_LIMIT, guide=Guide.PROGRAM, stuck=True), [], Action.ACCEPT),
    "near": (NEAR, [], Action.TIGHTEN),
    "near on the program": (replace(NEAR, guide=Guide.PROGRAM), [Action.TIGHTEN], Action.TIGHTEN),
    "still near": (replace(NEAR, in_float32=False), [Action.TIGHTEN] * 2, Action.USE_PROGRAM),
    "far in float32": (FAR, [], Action.USE_FLOAT64),
    "stuck in float32": (replace(AT_ITS_LIMIT, stuck=True), [], Action.USE_FLOAT64),
    "far in float64": (replace(FAR, in_float32=False), [Action.USE_FLOAT64], Action.USE_PROGRAM),
    "an earlier program": (replace(NEAR, guide=Guide.EARLIER_PROGRAM), [], Action.USE_PROGRAM),
    "always another": (replace(NEAR, guide=Guide.EARLIER_PROGRAM), [Action.USE_PROGRAM] * 3, Action.ACCEPT),
    "refuted across programs": (DOUBTFUL, [], Action.FORGET_EVIDENCE),
    "refuted again": (DOUBTFUL, [Action.FORGET_EVIDENCE], Action.ACCEPT),
    "barely crossed": (replace(UNLIKE, error=BARELY_CROSSED), [], Action.ALLOW_NOISE),
    "crossed": (replace(UNLIKE, error=CROSSED, is_old=True), [], Action.REFUSE),
    "unlike an old recording": (replace(UNLIKE, is_old=True), [], Action.RECORD_AGAIN),
    "other rows than before": (Contradicted(RowsChangedError(), False, True), [], Action.RECORD_AGAIN),
    "unlike its first recording": (UNLIKE, [], Action.USE_OWN_CODE),
    "unlike itself": (replace(UNLIKE, is_recording=False), [Action.USE_OWN_CODE], Action.REFUSE),
}


@pytest.mark.parametrize(("verdict", "tried", "action"), TABLE.values(), ids=TABLE)
def test_each_row(verdict, tried, action):
    assert next_action(verdict, tuple(tried)) is action


def test_every_action_has_a_row():
    assert {action for _, _, action in TABLE.values()} == set(Action)
