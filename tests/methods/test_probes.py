"""Non-convex models are found out, and trained to a stationary point."""

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear_models import LinearTask
from torch_ct import Convexity, GroupDROCertifier, Status


class Adapter(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(4, 2).requires_grad_(False)
        self.down, self.up = nn.Linear(4, 1, bias=False), nn.Linear(1, 2, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.frozen(inputs) + self.up(self.down(inputs))


def mlp(activation, width):
    return lambda: nn.Sequential(nn.Linear(4, width), activation(), nn.Linear(width, 2))


def cnn():
    return nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 2, 2, padding=1), nn.GELU(), nn.Flatten(), nn.Linear(18, 2)
    )


def classifier(build):
    torch.manual_seed(0)
    model, inputs = build().double(), torch.randn(40, 4, dtype=torch.float64)
    labels = (inputs[:, 0] + inputs[:, 1] * inputs[:, 2] > 0).long()
    return model, [lambda g=g: F.cross_entropy(model(inputs[g::2]), labels[g::2]) for g in range(2)]


def train(model, losses, decay, **options):
    with pytest.warns(UserWarning, match="refit_head"):
        certificate = GroupDROCertifier(model, losses, decay, **options).solve(max_passes=2500)
    assert (certificate.status, certificate.convexity) == (Status.STATIONARY, Convexity.REFUTED)
    assert certificate.lower == -torch.inf
    return certificate


def objectives(model, closures, decay):
    ridge = decay / 2 * sum(p.square().sum() for p in model.parameters() if p.requires_grad)
    return [closure() + ridge for closure in closures]


def stationarity(model, closures, decay):
    """The least, over weights, of the weighted losses' distance from the worst, plus |gradient|^2 / (2 decay)."""
    parameters = [p for p in model.parameters() if p.requires_grad]
    values = objectives(model, closures, decay)
    rows = [torch.cat([g.flatten() for g in torch.autograd.grad(v, parameters, retain_graph=True)]) for v in values]
    w, values = cp.Variable(len(rows), nonneg=True), torch.stack(values).detach().numpy()
    measure = w @ (values.max() - values) + cp.sum_squares(w @ (torch.stack(rows).numpy() / (2 * decay) ** 0.5))
    return cp.Problem(cp.Minimize(measure), [cp.sum(w) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("build", "decay"),
    [*((mlp(nn.Tanh, width), decay) for width in (2, 32) for decay in (1e-3, 1e-1)), (cnn, 1e-2), (Adapter, 1e-2)],
)
def test_smooth_networks_end_at_a_stationary_point(build, decay):
    model, closures = classifier(build)
    train(model, closures, decay)
    assert stationarity(model, closures, decay) <= 1.1e-6


@pytest.mark.parametrize(("width", "decay"), [(2, 1e-3), (2, 1e-1), (32, 1e-2), (32, 1e-1)])
def test_relu_networks_end_where_small_gradient_steps_gain_nothing(width, decay):
    model, closures = classifier(mlp(nn.ReLU, width))
    upper = train(model, closures, decay).upper
    optimizer, values = torch.optim.SGD(model.parameters(), 1e-3), []
    for _ in range(50):
        optimizer.zero_grad()
        values.append(max(objectives(model, closures, decay)))
        values[-1].backward()
        optimizer.step()
    assert values[0] <= upper
    assert min(values) >= upper - 1e-4


@pytest.mark.parametrize("method", ["auto", "transport"])
def test_one_closure_for_all_groups(method):
    model, closures = classifier(mlp(nn.Tanh, 2))
    train(model, lambda: torch.stack([closure() for closure in closures]), 1e-2, method=method)
    assert stationarity(model, closures, 1e-2) <= 1.1e-6


@pytest.mark.parametrize("build", [mlp(nn.Tanh, 32), mlp(nn.Identity, 2), Adapter])
def test_a_start_at_a_local_minimum_is_not_certified(build):
    model, closures = classifier(build)
    first = train(model, closures, 3e-2)
    assert train(model, closures, 3e-2).upper <= first.upper


@pytest.mark.parametrize("loss", [lambda z, s: (-z * s.sign()).sigmoid(), lambda z, s: (z - s).square().log1p()])
def test_a_non_convex_loss_on_a_linear_model(loss):
    task = LinearTask(loss)
    train(task.model, task.closures, 1e-3)
    assert stationarity(task.model, task.closures, 1e-3) <= 1.1e-6
