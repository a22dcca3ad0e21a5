import pytest

from benchmarks.soundness.cases import draw
from benchmarks.soundness.trial import trial
from tests.games import Game
from tests.linear_models import LinearTask, logistic
from torch_ct import GroupDROCertifier, solve_saddle
from torch_ct.methods.paper.two_point import INNER_SOLVERS, TwoPoint
from torch_ct.proof.bracket import ProvenBracket


@pytest.mark.parametrize("seed", range(3))
def test_the_outer_potential_never_rises(seed):
    """A (P(u) - P*) + |z - x*|^2 / 2 falls at each step, so an outer block halves the primal error."""
    game = Game(seed, mu=0.02)
    oracle, (start, _), best_x, optimum = game.oracle(), game.random_point(), game.solution()[0], game.optimum()
    method = TwoPoint(
        oracle, ProvenBracket.start(oracle.problem, start), 1.0, game.chi, True, start, start, game.domain.interior
    )
    potentials = []
    while method.steps or not potentials:
        error = game.primal(method.u) - optimum
        potentials.append(method.A * error + float((method.z - best_x).square().sum()) / 2)
        while not method.advance():
            pass
    assert len(potentials) >= 8
    assert potentials == sorted(potentials, reverse=True)
    assert game.primal(method.u) - optimum <= (game.primal(start) - optimum) / 2
    assert (method.L, method.chi) == (1.0, game.chi)


@pytest.mark.parametrize("inner", INNER_SOLVERS)
@pytest.mark.parametrize("dual", ["chi_square", "kl"])
def test_both_inner_solvers_certify_a_head(inner, dual):
    choices = {"dtype": "float64", "structure": "plain", "stop": None, "tol": 1e-4, "method_options": {"inner": inner}}
    outcome = trial(draw(3, entry="fit_head", method="two_point", dual=dual, **choices))
    assert (outcome.status, outcome.faults) == ("certified", [])


@pytest.mark.parametrize(
    ("smoothness", "coupling", "wrong_response"), [(1.0, 4.0, False), (1e-6, 1e-6, False), (None, 1.0, True)]
)
def test_wrong_constants_or_a_wrong_response_cost_only_time(smoothness, coupling, wrong_response):
    game = Game(0, m=1)
    result = solve_saddle(
        game, game.start, game.domain, game.mu, smoothness, tol=1e-4, method="two_point",
        method_options={"coupling": coupling}, best_response=(lambda x: [7.0]) if wrong_response else game.response,
    )  # fmt: skip
    assert result.certificate.certified
    assert result.certificate.lower <= game.optimum()
    assert game.primal(result.x) <= result.certificate.upper


def test_it_needs_strong_concavity():
    task = LinearTask(logistic)
    with pytest.raises(ValueError, match="needs strong concavity"):
        GroupDROCertifier(task.model, task.closures, method="two_point")
