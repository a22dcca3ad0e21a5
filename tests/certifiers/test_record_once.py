"""The user's code is recorded once, and no bound outlives the program that it was proved for."""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.linear import DECAY, assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import ConstrainedCertifier, GroupDROCertifier, Simplex, fit_head, refit_head, solve_saddle

X, Y, G = make_data(dtype=torch.float32)
PER_ROW = nn.CrossEntropyLoss(reduction="none")
pytestmark = pytest.mark.filterwarnings("ignore:not certified")


class Backbone(nn.Linear):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(4, 4)
        self.rows = 0

    def forward(self, inputs):
        self.rows += len(inputs)
        return super().forward(inputs).tanh()


def by_group(losses):
    return torch.stack([losses[k == G].mean() for k in range(3)])


def shuffled(**options):
    return DataLoader(TensorDataset(X, Y, G), 32, shuffle=True, **options)


FORMS = {
    "closures": lambda model: GroupDROCertifier(model, closures(model, X, Y, G), DECAY),
    "one closure": lambda model: GroupDROCertifier(model, lambda: by_group(PER_ROW(model(X), Y)), DECAY),
    "a loader": lambda model: GroupDROCertifier.from_loader(model, shuffled(), PER_ROW, DECAY),
    "a generator": lambda model: GroupDROCertifier.from_loader(
        model, shuffled(generator=torch.Generator()), PER_ROW, DECAY
    ),
}


def frozen_network():
    return nn.Sequential(Backbone().requires_grad_(False), make_model(dtype=torch.float32))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_frozen_backbone_sees_each_row_at_most_four_times(form):
    model = frozen_network()
    certificate = form(model).solve()
    assert certificate.certified and certificate.convexity == "proved" and 0 < model[0].rows <= 4 * len(X)
    assert_true_bounds(certificate, model[1], model[0](X), Y, G)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_steps_replay_the_tape(form):
    model, steps = frozen_network(), 0
    certifier = form(model)
    while not certifier.done:
        certifier.step()
        steps += 1
    assert steps > 1 and model[0].rows <= 5 * len(X) and certifier.certificate.certified


def test_a_loader_that_never_repeats_its_order_is_certified():
    class Restless:
        def __iter__(self):
            order = torch.randperm(90, generator=generator)
            return ((X[rows], Y[rows], G[rows]) for rows in order.split(40))

    model, generator = frozen_network(), torch.Generator().manual_seed(0)
    certifier = GroupDROCertifier.from_loader(model, Restless(), PER_ROW, DECAY)
    assert certifier.solve().certified and model[0].rows <= 4 * len(X)
    assert certifier.certificate.certified and certifier.done
    assert_true_bounds(certifier.certificate, model[1], model[0](X), Y, G)


@pytest.mark.parametrize("call", ["solve", "certify"])
@pytest.mark.parametrize(
    "view",
    [lambda weight: weight.t(), lambda weight: weight.data.t(), lambda weight: torch.from_numpy(weight.data.numpy().T)],
)
def test_a_view_that_was_made_outside_the_closure_is_followed(view, call):
    model = make_model(dtype=torch.float32)
    outside = view(model.weight)
    certificate = getattr(
        GroupDROCertifier(model, closures(lambda x: x @ outside + model.bias, X, Y, G), DECAY), call
    )()
    assert certificate.certified == (call == "solve")
    assert_true_bounds(certificate, model, X, Y, G)


def test_numpy_rows_of_a_weight_are_followed():
    model = make_model()
    rows = [torch.from_numpy(row) for row in model.weight.data.numpy()]
    losses = closures(lambda x: torch.stack([x @ row for row in rows], 1) + model.bias, X, Y, G)
    certificate = GroupDROCertifier(model, losses, DECAY).solve()
    assert certificate.certified
    assert_true_bounds(certificate, model, X, Y, G)


@pytest.mark.parametrize("how", ["cached features", "no_grad"])
def test_unused_parameters_are_left_alone_with_a_warning(how):
    model = nn.Sequential(Backbone(), make_model(dtype=torch.float32))
    features, before = model[0](X).detach(), flat(model[0])
    embed = (lambda rows: features[rows]) if how == "cached features" else torch.no_grad()(lambda r: model[0](X[r]))
    losses = closures(lambda rows: model[1](embed(rows)), torch.arange(90), Y, G)
    with pytest.warns(UserWarning, match=r"unused, such as '0\.weight'"):
        certifier = GroupDROCertifier(model, losses, DECAY)
    certificate = certifier.solve()
    assert certificate.certified and certificate.matches(model) and torch.equal(flat(model[0]), before)
    assert model[0].rows <= 5 * len(X)
    assert_true_bounds(certificate, model[1], features, Y, G)
    certifier.load_state_dict(certifier.state_dict())
    assert certifier.done


class Caching(nn.Linear):
    cache = None

    def forward(self, inputs):
        self.cache = 1 * self.weight if self.cache is None else self.cache
        return F.linear(inputs, self.cache, self.bias)


def test_a_modules_cache_of_its_parameters_is_made_anew():
    model = Caching(4, 3)
    certificate = GroupDROCertifier(model, closures(model, X, Y, G), DECAY).solve()
    assert certificate.certified and model.cache is None
    plain = make_model(dtype=torch.float32)
    plain.load_state_dict(model.state_dict())
    assert_true_bounds(certificate, plain, X, Y, G)


class CachesInEvalMode(nn.Linear):
    def train(self, mode=True):
        self.cache = None if mode else self.weight.detach().clone()
        return super().train(mode)

    def forward(self, inputs):
        return F.linear(inputs, (self.weight + self.cache) / 2, self.bias)


def test_a_cache_that_eval_makes_is_of_the_parameters_that_are_judged():
    model = CachesInEvalMode(4, 3)
    losses = closures(model, X, Y, G)
    certificate = GroupDROCertifier(model, losses, DECAY, 1e-4).solve(max_passes=200)
    model.eval()
    own = max(loss() for loss in losses.values()) + DECAY / 2 * flat(model).square().sum()
    assert certificate.convexity != "proved" and own.item() == pytest.approx(certificate.upper, rel=1e-5)


def test_a_closures_cache_of_the_parameters_is_refused():
    model = make_model(dtype=torch.float32)
    weight, before = functools.cache(lambda: 1 * model.weight), flat(model)
    with pytest.raises(ValueError, match="kept from an earlier call"):
        GroupDROCertifier(model, closures(lambda x: F.linear(x, weight(), model.bias), X, Y, G), DECAY).solve()
    assert torch.equal(flat(model), before)


def test_a_penalty_on_input_gradients_is_certified():
    model = make_model(outputs=1, dtype=torch.float32)

    def loss(k, slopes=None):
        inputs = X[k == G].requires_grad_()
        outputs = model(inputs)[:, 0]
        slopes = torch.autograd.grad(outputs.sum(), inputs, create_graph=True)[0] if slopes is None else slopes
        return F.mse_loss(outputs, Y[k == G].float()) + slopes.square().sum(1).mean()

    certificate = GroupDROCertifier(model, [lambda k=k: loss(k) for k in range(3)], DECAY).solve()
    optimum = GroupDROCertifier(model, [lambda k=k: loss(k, model.weight) for k in range(3)], DECAY).solve().upper
    assert certificate.certified and certificate.convexity == "proved"
    assert certificate.lower <= optimum <= certificate.upper + 1e-12


@pytest.mark.parametrize("then", ["solve", "read", "step", "load"])
@pytest.mark.parametrize("leaks", [False, True])
def test_a_relaxed_cap_leaves_no_old_bound(then, leaks):
    """The cap is slack near the start and met at the solution, so no loss that is tried shows the change."""
    targets, config = X @ torch.tensor([3.0, -2, 1, 0.2]), {"cap": 1.0}

    def make():
        model = make_model(outputs=1, dtype=torch.float32)

        def objective():
            return F.mse_loss(model(X)[:, 0], targets) + (0 * model.bias.item() if leaks else 0)

        limit = {"norm": (lambda: F.relu(model.weight.norm() - config["cap"]), 0.0)}
        return ConstrainedCertifier(model, objective, limit, 1e-3)

    certifier = make()
    assert certifier.solve(max_passes=100).lower > 1
    state, config["cap"] = certifier.state_dict(), 5.0
    if then == "load":
        certifier = make()
        certifier.load_state_dict(state)
    elif then != "read":
        certifier.solve(max_passes=100) if then == "solve" else certifier.step()
    assert certifier.certificate.lower <= 1e-3 / 2 * 14.04  # the ridge of the true coefficients
    last = certifier.solve(max_passes=40)
    assert last.convexity != "refuted" and (leaks or last.certified)


def test_a_step_sees_a_variable_that_was_rebound():
    model, scale = make_model(dtype=torch.float32), 1.0
    losses = closures(model, X, Y, G, lambda outputs, targets: scale * F.cross_entropy(outputs, targets))
    certifier = GroupDROCertifier(model, losses, DECAY)
    certifier.step()
    scale = 3.0
    assert certifier.step() >= max(loss() for loss in losses.values())


@pytest.mark.parametrize("entry", ["closures", "inside", "fit_head", "refit_head"])
@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_upper_covers_what_the_model_computes_under_autocast(entry, noise):
    torch.manual_seed(0)
    model, decay = nn.Linear(4, 1), 1e-6
    targets = 0.5 + X @ torch.randn(4) / 10 + noise * torch.randn(90)
    forward = torch.autocast("cpu")(model.forward)
    losses = closures(
        forward if entry == "inside" else model, X, targets, G, lambda z, t: F.mse_loss(z[:, 0].float(), t)
    )
    with torch.autocast("cpu", enabled=entry != "inside"):
        if entry == "fit_head":
            fit = fit_head(X, targets, G, "mse", decay)
            certificate, model = fit.certificate, fit.head
        elif entry == "refit_head":
            certificate = refit_head(model, [(X, targets, G)], decay, loss="mse").certificate
        else:
            certificate = GroupDROCertifier(model, losses, decay).solve()
    with torch.autocast("cpu"):
        own = by_group((model(X)[:, 0].double() - targets).square()).max()
    assert own + decay / 2 * flat(model).square().sum() <= certificate.upper * (1 + 1e-5)
    assert certificate.gap < 0.2 * certificate.upper


def test_a_saddle_function_is_covered_under_autocast():
    def f(x, y):
        return (F.linear(X, x[None])[:, 0].float() - Y).square().view(3, 30).mean(1).mul(y).sum() + x.square().sum()

    with torch.autocast("cpu"):
        result = solve_saddle(f, torch.zeros(4), Simplex(3), 2.0)
        assert max(f(result.x, y) for y in torch.eye(3)) <= result.certificate.upper * (1 + 1e-5)


def test_a_saturated_start_costs_no_more_passes_than_a_start_at_zero():
    X, y, g = make_data(rows=600, classes=2)
    X, passes = X * torch.logspace(0, 3, 4) + 500, []
    for size in 0.0, 1.0:
        model = make_model(outputs=2)
        model.weight.data.mul_(size), model.bias.data.mul_(size)
        certificate = GroupDROCertifier(model, closures(model, X, y, g), weight_decay=DECAY).solve()
        assert certificate.certified
        assert_true_bounds(certificate, model, X, y, g)
        passes.append(certificate.gradient_calls)
    assert passes[1] <= passes[0] + 1
