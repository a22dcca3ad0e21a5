import numpy as np
import pytest
import torch

from tests.games import Game
from torch_ct.proof.bracket import ProvenBracket
from torch_ct.proof.lower import LowerModel


def clearance(game, model, mu):
    """The minimum over all x of f(x, y) minus the model."""
    bottom = model.bottom.numpy()
    x = (game.h - model.y @ game.C - mu * bottom) / (game.H - mu)
    return game.value(x, model.y) - float(model.value) - (mu / 2 * np.square(x - bottom)).sum()


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_any_chain_of_transports_is_a_lower_model(seed, uniform):
    game = Game(seed)
    mu = 0.99 * (game.mu if uniform else game.H)  # so that f minus a model has one minimizer
    oracle = game.oracle(mu if uniform else torch.tensor(mu))
    model = oracle.tangent(*game.random_point())[0]
    for theta in game.rng.random(20):
        model = model.mix(oracle.problem, oracle.tangent(*game.random_point())[0], theta)
        assert clearance(game, model, mu) >= 0
        assert float(model.value) <= game.dual(model.y)


def test_transport_loses_nothing_when_f_is_the_model():
    game = Game(0, mu=1.0, nu=1e-30)
    oracle = game.oracle()
    one, other = (oracle.tangent(*game.random_point())[0] for _ in range(2))
    mixed = one.mix(oracle.problem, other, 0.3)
    assert 0 <= game.dual(mixed.y) - float(mixed.value) < 1e-11


@pytest.mark.parametrize("seed", range(3))
def test_the_best_share_beats_a_grid(seed):
    game = Game(seed)
    oracle = game.oracle()
    one, other = (oracle.tangent(*game.random_point())[0] for _ in range(2))
    values = [float(one.mix(oracle.problem, other, theta).value) for theta in np.linspace(0, 1, 41)]
    best = one.mix(oracle.problem, other, float(one.best_theta(oracle.problem, other)))
    assert float(best.value) >= max(values) - 1e-12


def test_a_model_outside_the_domain_or_not_finite_is_ignored():
    game = Game(0)
    bracket = ProvenBracket.start(game.oracle().problem, game.start)
    for value, y in ((0.0, 1.001), (np.nan, 0.0), (np.inf, 0.0)):
        bracket.transport(LowerModel(torch.tensor(value), game.start, np.full(2, y)))
    assert bracket.lower == -np.inf
