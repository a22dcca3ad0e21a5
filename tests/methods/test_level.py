from benchmarks.paper.library import solve
from benchmarks.paper.problems import build


def test_an_ill_conditioned_game_needs_far_fewer_passes_than_transport():
    gradient_calls, value_calls, gap = solve(build("bilinear-4", 1e4), "auto", 1e-6).history[-1]
    assert gap <= 1e-6
    assert gradient_calls + value_calls <= 1200
