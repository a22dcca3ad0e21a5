import pytest
import torch

from tests.games import Game
from torch_ct.methods.paper.block import Block


@pytest.mark.parametrize("geometric", [False, True])
@pytest.mark.parametrize("radius", [None, 0.5])
@pytest.mark.parametrize("seed", range(2))
def test_the_block_inequality_holds_after_every_step(seed, radius, geometric):
    """prior(x) + A F(x) >= A F(u) + (gamma + mu A)/2 |x - z|^2, here divided by gamma + mu A, at its tightest x."""
    game = Game(seed)
    oracle, (bottom, y) = game.oracle(project=radius and (lambda x: x.clamp(-radius, radius))), game.random_point()
    bottom, H = oracle.problem.feasible(bottom), torch.tensor(game.H)
    block = Block.start(oracle.problem, 0.9 * game.mu, 1.0, geometric, bottom, bottom)
    for k in range(1, 30):
        t = block.point()
        block.update(t, oracle.gradient(t, y).gradient)
        A, gamma = block.A, block.prior_share
        x = oracle.problem.feasible((gamma * bottom + A * H * game.minimizer(y) - block.z) / (gamma + A * H - 1))
        left = gamma / 2 * (x - bottom).square().sum() + A * game.value(x, y)
        assert left >= A * game.value(block.u, y) + (x - block.z).square().sum() / 2 - 1e-10
        assert gamma + block.mu * A == pytest.approx(1)
        assert A / gamma >= k * (k + 3) / 4 * (1 - 1e-12)
        assert geometric or A / gamma == pytest.approx(k * (k + 3) / 4)
    assert game.mu * (1 - 1e-6) <= block.steepest <= 1 + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_transport_gains_at_least_what_the_paper_proves(seed):
    """Mixing a block's tangents into the prior gives at least (b + A v) / (1 + A)."""
    game = Game(seed)
    oracle, y = game.oracle(), game.random_point()[1]
    problem, prior = oracle.problem, oracle.tangent(*game.random_point())[0]
    block, mixture = Block.start(problem, game.mu, 1.0, True, prior.bottom, prior.bottom), None
    for _ in range(12):
        t = block.point()
        model, gradient = oracle.tangent(t, y)
        mixture = model if mixture is None else mixture.mix(problem, model, block.share())
        block.update(t, gradient)
        theta = game.mu * block.A
        moved = prior.mix(problem, mixture, theta)
        proved = (1 - theta) * float(prior.value) + theta * game.value(block.u, y)
        assert proved - 1e-9 <= float(moved.value) <= game.dual(moved.y)
        assert torch.allclose(moved.bottom, block.z)
