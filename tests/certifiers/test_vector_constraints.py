"""Constraints with several entries or two sides, judged by CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_ct import ConstrainedCertifier, Convexity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DECAY = 1e-2


class Task:
    """Logistic regression on three groups, with three attributes that the first columns give away."""

    def __init__(self, dtype=torch.float64):
        generator = torch.Generator().manual_seed(0)
        X, noise, blur = (torch.randn(150, width, generator=generator).to(dtype) for width in (5, 1, 3))
        self.X, self.groups = X, torch.arange(150) % 3
        self.y = (X.sum(1) + X[:, 0] * self.groups + noise[:, 0] * (1 + self.groups) > 0).to(dtype)
        self.attributes = X[:, :3] + blur - (X[:, :3] + blur).mean(0)
        self.model = torch.nn.Linear(5, 1, dtype=dtype)
        self.x = cp.Variable(6)
        self.scores = X.double().numpy() @ self.x[:5] + self.x[5]
        self.row_losses = cp.logistic(self.scores) - cp.multiply(self.y.double().numpy(), self.scores)
        self.covariances = self.attributes.double().numpy().T @ self.scores / 150

    def loss(self, rows=slice(None)):
        return F.binary_cross_entropy_with_logits(self.model(self.X[rows])[:, 0], self.y[rows])

    def by_group(self):
        return torch.stack([self.loss(self.groups == group) for group in range(3)])

    def covariance(self):
        return self.attributes.T @ self.model(self.X) / 150  # a column

    def certifier(self, closure, bound, **options):
        return ConstrainedCertifier(self.model, self.loss, {"c": (closure, bound)}, DECAY, **options)

    def judge(self, certificate, *constraints):
        objective = cp.mean(self.row_losses) + DECAY / 2 * cp.sum_squares(self.x)
        optimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
        assert certificate.certified and certificate.lower - 1e-8 <= optimum <= certificate.upper + 1e-8
        self.x.value = torch.cat([self.model.weight[0], self.model.bias]).detach().double().numpy()
        assert objective.value <= certificate.upper and max(np.max(c.violation()) for c in constraints) <= 1e-6


@pytest.mark.parametrize("bound", [0.37, torch.tensor([0.22, 1.0, 0.45]), [0.22, np.inf, 0.45]])
def test_a_vector_holds_for_each_entry(bound):
    task, bounds = Task(), np.broadcast_to(bound.tolist() if torch.is_tensor(bound) else bound, 3)
    certificate = task.certifier(task.by_group, bound).solve()
    kept = np.flatnonzero(np.isfinite(bounds))
    constraints = [cp.mean(task.row_losses[group::3]) <= bounds[group] for group in kept]
    task.judge(certificate, *constraints)
    multipliers = {f"c[{g}]": float(c.dual_value) for g, c in zip(kept, constraints, strict=True)}
    assert certificate.weights == pytest.approx(multipliers, abs=0.02) and max(multipliers.values()) > 0.1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("low", "high"), [(-0.01, 0.01), (0.0, 0.0), (np.array([-0.1, 0.2, 2.0]), torch.tensor([0.125, 0.25, 3.0]))]
)
def test_two_sides_and_equality(low, high, dtype):
    task = Task(dtype)
    certificate = task.certifier(task.covariance, (low, high)).solve()
    task.judge(certificate, task.covariances >= low, task.covariances <= np.asarray(high, dtype=float))
    assert certificate.convexity is Convexity.PROVED
    assert all(min(certificate.weights[f"c[{i}]"], certificate.weights[f"-c[{i}]"]) == 0 for i in range(3))
    assert list(certificate.violations) == ["c[0]", "-c[0]", "c[1]", "-c[1]", "c[2]", "-c[2]"]


def test_a_parameter_in_a_box_and_a_lower_side_alone():
    task = Task()
    constraints = {"box": (lambda: task.model.weight, (0.0, 0.6)), "bias": (lambda: task.model.bias, (0.5, None))}
    certificate = ConstrainedCertifier(task.model, task.loss, constraints, DECAY).solve()
    task.judge(certificate, task.x[:5] >= 0, task.x[:5] <= 0.6, task.x[5] >= 0.5)
    assert certificate.weights["-bias"] > 0 and "bias" not in certificate.weights


def test_a_matrix_that_is_yielded_in_pieces_and_logged():
    task = Task()

    def pieces():
        for rows in (slice(70), slice(70, None)):
            part = task.attributes[rows].T @ task.model(task.X[rows]) / 150
            part.sum().item()
            yield torch.cat([part, 2 * part], 1).T

    certificate = task.certifier(pieces, (-0.1, 0.1)).solve()
    task.judge(certificate, cp.abs(task.covariances) <= 0.05)
    assert certificate.weights["c[1, 0]"] > 0


def test_a_checkpoint_resumes_and_an_edited_bound_voids_the_certificate():
    task, high = Task(), torch.full((3,), 0.125)
    first = task.certifier(task.covariance, (-1.0, high))
    first.step()
    certifier = task.certifier(task.covariance, (-1.0, high))
    certifier.load_state_dict(first.state_dict())
    task.judge(certifier.solve(), task.covariances <= 0.125)
    high /= 2
    assert certifier.certificate.upper == np.inf
    task.judge(certifier.solve(), task.covariances <= 0.0625)


def test_a_closure_whose_length_changes_between_calls_is_read_anew():
    task, kept = Task(), [2]
    certifier = task.certifier(lambda: task.covariance()[: kept[0]], 0.125)
    certifier.solve()
    kept[0] = 3
    assert certifier.certificate.upper == np.inf
    task.judge(certifier.solve(), task.covariances <= 0.125)


@pytest.mark.parametrize(
    ("closure", "cause"),
    [
        (lambda task: task.by_group(), "is convex"),
        (lambda task: -task.loss(), "is concave"),
        (lambda task: task.model(task.X).sigmoid().mean(), "uses sigmoid"),
        (lambda task: (task.loss().item(), task.loss())[1], "is convex"),
    ],
)
def test_two_sides_need_an_affine_closure(closure, cause):
    task = Task()
    with pytest.raises(ValueError, match=f"'c' has two sides, so its closure must be affine.* it {cause}"):
        task.certifier(lambda: closure(task), (0.1, 0.5))


@pytest.mark.parametrize(
    "rate",
    [
        lambda scores, y: ((scores > 0) != y).float().mean(),
        lambda scores, y: (torch.stack([0 * scores, scores], 1).argmax(1) != y).sum(),
        lambda scores, y: (scores.sigmoid().round() - y).abs().mean(),
        lambda scores, y: (1 + scores.sign()).view(3, -1).mean(1) / 2,
        lambda scores, y: torch.tensor(np.mean(scores.detach().numpy() > 0)),
        lambda scores, y: (scores > 0).float().mean().item(),
    ],
)
def test_a_thresholded_rate_points_to_a_surrogate_and_to_limit(rate):
    task = Task()
    with pytest.raises((TypeError, ValueError), match=r"'c.*convex surrogate.*torch_ct\.Limit"):
        task.certifier(lambda: rate(task.model(task.X)[:, 0], task.y), 0.2)


@pytest.mark.parametrize(
    ("bound", "message"),
    [
        ((0.1, -0.1), "can never be met"),
        (float("nan"), "must be finite"),
        ((None, np.inf), "must be finite"),
        (None, "must be numeric"),
        ([-0.1, 0.1], "A list of two could mean either"),
        (torch.zeros(4), r"returned shape \(3,\), but its bound has shape \(4,\)"),
        ((torch.zeros(3), torch.ones(2)), "have the shapes"),
    ],
)
def test_bad_bounds_are_refused(bound, message):
    task = Task()
    with pytest.raises((TypeError, ValueError), match=message):
        task.certifier(task.covariance, bound)
