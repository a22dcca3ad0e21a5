import numpy as np
import pytest

from tests.games import Game
from torch_ct import solve_saddle
from torch_ct.dual.centres import CENTRES
from torch_ct.methods.paper.transport import VARIANTS


def certify(game, smoothness=1.0, tol=1e-4, **options):
    result = solve_saddle(
        game, game.start, game.domain, game.mu, smoothness, tol=tol, method="transport", method_options=options
    )
    certificate = result.certificate
    assert certificate.certified
    assert certificate.lower <= game.dual(np.array(result.y.tolist()))
    assert game.optimum() - 1e-13 <= game.primal(result.x) <= certificate.upper
    return certificate


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("smoothness", [1.0, None])
def test_each_variant_certifies(variant, smoothness):
    assert certify(Game(0), smoothness, variant=variant).gap <= 1e-4


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("m", [1, 3])
def test_each_centre_certifies(centre, m):
    assert certify(Game(1, m=m), centre=centre).gap <= 1e-4


def test_short_blocks_trade_gradients_for_values():
    short, long = (certify(Game(0), block_length=length) for length in (2, 60))
    assert short.value_calls > long.value_calls
    assert short.gradient_calls < long.gradient_calls


@pytest.mark.parametrize("smoothness", [1e-9, 0.2, 30.0, 1e12])
def test_a_wrong_smoothness_costs_only_time(smoothness):
    assert certify(Game(0), smoothness).gradient_calls < 2000


def test_the_cost_per_digit_does_not_grow():
    first, second, third = (certify(Game(2), tol=tol).gradient_calls for tol in (1e-2, 1e-6, 1e-10))
    assert third - second <= 1.5 * (second - first)
