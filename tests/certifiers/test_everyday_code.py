"""Code that users write without a second thought gets true bounds, or an error that names its fault."""

import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import DECAY, assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import GroupDROCertifier, Simplex, solve_saddle

X, Y, G = make_data()
LABELS = F.one_hot(Y).double()
pytestmark = pytest.mark.filterwarnings("ignore:not certified")


def solve(model, inputs=X, targets=Y, loss=F.cross_entropy, **options):
    return GroupDROCertifier(model, closures(model, inputs, targets, G, loss), DECAY, **options).solve()


@pytest.mark.parametrize("kind", [nn.BatchNorm1d, nn.InstanceNorm1d])
def test_a_backbone_left_in_train_mode_keeps_its_statistics(kind):
    norm, head = kind(2, track_running_stats=True).double(), make_model()
    losses = closures(lambda x: head(norm(x.view(-1, 2, 2)).flatten(1)), X, Y, G)
    with pytest.raises(ValueError, match=r"train mode.*call eval\(\)"):
        GroupDROCertifier(head, losses, DECAY)
    assert not norm.running_mean.any()
    norm.eval()
    assert GroupDROCertifier(head, losses, DECAY).solve().certified


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_forward_pass_that_writes_the_parameters_is_refused(dtype):
    model = nn.Embedding.from_pretrained(torch.eye(3, dtype=dtype), freeze=False, max_norm=0.5)
    with pytest.raises(ValueError, match="changes the trained parameters"):
        solve(model, Y)
    assert torch.equal(model.weight, torch.eye(3, dtype=dtype))


def test_outputs_computed_outside_the_closures_are_named():
    model = make_model()
    with pytest.raises(ValueError, match="outside its closure"):
        GroupDROCertifier(model, closures(lambda outputs: outputs, model(X), Y, G)).solve()


@pytest.mark.parametrize("from_zero", [False, True])
def test_the_stable_form_of_the_logistic_loss_is_not_refuted_by_its_slope_at_zero(from_zero):
    def stable(z, y):
        return (z.clamp(min=0) - z * y + (-z.abs()).exp().log1p()).mean()

    model = make_model()
    if from_zero:
        nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    certificate = solve(model, X, LABELS, stable)
    assert certificate.certified
    assert_true_bounds(certificate, model, X, LABELS, G, loss=F.binary_cross_entropy_with_logits)


def test_a_maximum_taken_in_python_is_not_refuted_by_float32s_choice_at_its_kink():
    inputs, targets, _ = make_data(dtype=torch.float32)
    model = make_model(dtype=torch.float32)
    worse = lambda: max(F.cross_entropy(model(inputs[k::2]), targets[k::2]) for k in range(2))  # noqa: E731
    with pytest.warns(UserWarning, match="not certified"):
        certificate = GroupDROCertifier(model, [worse], DECAY, tol=1e-9).solve(max_passes=150)
    assert certificate.convexity == "assumed" and certificate.upper < 0.64


def test_a_loader_averages_a_loss_for_each_label():
    model, loss_fn = make_model(), nn.BCEWithLogitsLoss(reduction="none")
    certificate = GroupDROCertifier.from_loader(model, [(X, LABELS, G)], loss_fn, DECAY).solve()
    assert certificate.certified
    assert_true_bounds(certificate, model, X, LABELS, G, loss=F.binary_cross_entropy_with_logits)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("scale", [1, 3])
def test_the_bounds_cover_the_losses_as_half_precision_rounds_them(dtype, scale):
    model, inputs = make_model(dtype=dtype), (scale * X).to(dtype)
    certificate = solve(model, inputs, tol=1e-3)
    worst = max(loss().item() for loss in closures(model, inputs, Y, G).values())
    objective = worst + DECAY / 2 * flat(model).double().square().sum()
    assert certificate.lower - 1e-5 <= objective <= certificate.upper + 1e-5
    assert certificate.gap < 0.02


def test_a_gap_that_rounding_holds_open_names_a_tol_that_works():
    model, inputs = make_model(dtype=torch.bfloat16), X.bfloat16()
    message = solve(model, inputs).message
    tol = float(message.split("Raise tol to ")[1].split(",")[0])
    assert solve(model, inputs, tol=tol).certified


def test_a_padding_row_stays_zero():
    model, others = nn.Embedding(3, 3, padding_idx=0).double(), nn.Linear(2, 3, bias=False).double()
    certificate = solve(model, Y)
    others.weight.data = model.weight[1:].T.contiguous()
    assert certificate.certified and certificate.convexity == "proved" and not model.weight[0].any()
    assert_true_bounds(certificate, others, LABELS[:, 1:], Y, G)


@pytest.mark.parametrize("reason", ["not zero", "tied"])
def test_any_other_padding_row_is_trained_with_a_warning(reason):
    model = nn.Embedding(3, 3, padding_idx=0).double()
    model.weight.data[0] = float(reason == "not zero")
    mixing = torch.eye(3, dtype=torch.float64) * (reason == "tied")
    forward = lambda tokens: model(tokens) + (model.weight @ mixing).sum(0) if reason == "tied" else model(tokens)  # noqa: E731
    with pytest.warns(UserWarning, match="padding_idx row of 'weight' is trained"):
        certificate = GroupDROCertifier(model, closures(forward, Y, Y, G), DECAY).solve()
    judge = nn.Linear(3, 3, bias=False).double()
    judge.weight.data = model.weight.detach().T.contiguous()
    assert certificate.certified
    assert_true_bounds(certificate, judge, LABELS + (reason == "tied"), Y, G)


@pytest.mark.parametrize("habit", [nn.Module.zero_grad, nn.Module.double, lambda model: model.to("cpu")])
def test_a_harmless_line_in_a_closure_keeps_the_proof(habit):
    model = make_model()
    assert solve(model, loss=lambda z, t: (habit(model), F.cross_entropy(z, t))[1]).convexity == "proved"


def test_a_copy_that_is_kept_for_a_log_costs_no_precision():
    model, log = make_model(dtype=torch.float32), []
    certificate = solve(
        model, X.float(), loss=lambda z, t: log.append(copy.deepcopy(z.detach())) or F.cross_entropy(z, t)
    )
    assert certificate.certified
    assert_true_bounds(certificate, model, X.float(), Y, G)


def test_a_loader_warns_of_outputs_that_depend_on_their_padding():
    torch.manual_seed(0)
    tokens = torch.randint(1, 9, (90, 12)) * (torch.arange(12) < 2 + torch.arange(90)[:, None] % 11)
    model = nn.Sequential(nn.EmbeddingBag(9, 4).requires_grad_(False), nn.Linear(4, 3))
    with pytest.warns(UserWarning, match="these very batches"):
        GroupDROCertifier.from_loader(model, [(tokens, Y, G)], nn.CrossEntropyLoss(reduction="none"))


def farthest(x, y):
    return y @ (x - X[:3]).square().sum(1)


def onto_ball(x):
    return x / x.norm().clamp(min=1)


def onto_simplex(x):
    return (x - ((x.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, 5)).max()).relu()


@pytest.mark.parametrize(
    "project",
    [lambda x: x.relu() / x.relu().sum(), lambda x: x.softmax(0), lambda x: x / x.norm(), torch.abs, torch.round],
)
def test_a_map_that_is_no_projection_is_refused(project):
    with pytest.raises(ValueError, match="not the Euclidean projection"):
        solve_saddle(farthest, torch.ones(4), Simplex(3), 2.0, project=project)


@pytest.mark.parametrize("project", [onto_ball, onto_simplex, lambda x: x - x.mean()])
def test_projections_pass_the_test(project):
    assert solve_saddle(farthest, torch.ones(4), Simplex(3), 2.0, project=project, tol=1e-4).certificate.certified


@pytest.mark.filterwarnings("ignore:f is less convex")
def test_a_refuted_saddle_problem_gets_advice_of_its_own():
    assert "strong_convexity" in solve_saddle(farthest, torch.ones(4), Simplex(3), 4.0).certificate.message


class Positions(nn.Module):
    """Keeps a table for the latest number of rows."""

    def __init__(self):
        super().__init__()
        self.head, self.rows = make_model(dtype=torch.float32), 0
        self.register_buffer("table", None, persistent=False)

    def forward(self, x):
        if self.rows != len(x):
            self.rows, self.table = len(x), torch.arange(4.0).sin().repeat(len(x), 1)
        return self.head(x + self.table)


def test_a_modules_cache_is_never_left_in_float64():
    model = Positions()
    losses = closures(model, X[:80].float(), Y[:80], torch.tensor([0] * 20 + [1] * 40 + [2] * 20))
    certifier = GroupDROCertifier(model, losses, DECAY, tol=1e-5)
    certifier.step()
    assert model(X[:20].float()).dtype == torch.float32
    certificate = certifier.solve()
    assert certificate.certified
    assert certificate.losses[0] == pytest.approx(losses[0]().item())


def test_a_closures_cache_is_filled_in_its_own_dtype():
    model, features = make_model(dtype=torch.float32), functools.cache(lambda: X.float().tanh())
    certifier = GroupDROCertifier(model, closures(lambda rows: model(features()[rows]), torch.arange(90), Y, G), DECAY)
    assert certifier.solve().certified
    assert features().dtype == torch.float32
    assert_true_bounds(certifier.certificate, model, features(), Y, G)


def test_a_batch_that_is_edited_in_place_still_runs_in_float64():
    def forward(x):
        x = x[torch.arange(len(x))]
        x[:, 0] *= 2
        x.view(-1)[1::4] = 0
        return model(x)

    model = make_model(dtype=torch.float32)
    certificate = GroupDROCertifier(model, closures(forward, X.float(), Y, G), DECAY).solve()
    assert certificate.certified
    assert_true_bounds(certificate, model, X.float() * torch.tensor([2, 0, 1, 1]), Y, G)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradient_hooks_are_left_out_with_a_warning(dtype):
    model = make_model(dtype=dtype)
    model.weight.register_hook(torch.zeros_like)
    with pytest.warns(UserWarning, match="gradient hooks"):
        certificate = solve(model, X.to(dtype))
    assert certificate.certified
    assert_true_bounds(certificate, model, X.to(dtype), Y, G)
    assert not torch.autograd.grad(model.weight.sum(), model.weight)[0].any()


def test_features_that_keep_a_backbones_graph_are_constants():
    model, features = make_model(), make_model(outputs=4)(X).tanh()
    certificate = solve(model, features)
    assert certificate.certified and certificate.convexity == "proved"
    assert_true_bounds(certificate, model, features.detach(), Y, G)


def test_the_cox_loss_is_proved_convex():
    def cox(z, _):
        return (z.logcumsumexp(0) - z).mean()

    model = make_model(outputs=1)
    certificate = solve(model, loss=cox)
    assert certificate.certified and certificate.convexity == "proved"
    assert_true_bounds(certificate, model, X, Y, G, loss=cox)
    assert solve(model, loss=lambda z, y: cox(-z.square(), y)).convexity != "proved"
