"""Passes over the data that `method="auto"` needs for a certified gap of 1e-6, from zero and with nothing tuned.

Every pass counts, checks and line searches included. The paper's figure is the gradient calls of its practical CT.
SQP uses a richer oracle than the paper's: a gradient for each group, in one pass.
"""

from benchmarks.paper.gap import GapMeter
from benchmarks.paper.library import through_closures, through_head
from benchmarks.paper.problems import build
from benchmarks.paper.published import WEAK
from benchmarks.paper.report import markdown, power

TOLERANCE = 1e-6
ROUTES = {"fit_head": through_head, "closures": through_closures}
HEADINGS = ("problem", "κ", "through", "passes", "the paper", "certified gap", "independent gap")
ROWS = (
    ("news-20", 1e7, "fit_head"),
    ("news-20", 1e4, "fit_head"),
    ("adult", 1e4, "fit_head"),
    ("adult", 1e7, "fit_head"),
    ("adult", 1e4, "closures"),
    ("synthetic-16", 1e7, "closures"),
)


def table_row(name: str, kappa: float, route: str) -> list[str]:
    problem = build(name, kappa)
    run = ROUTES[route](problem, tol=TOLERANCE)
    gradient_calls, value_calls, certified = run.history[-1]
    passes = gradient_calls + value_calls
    gap = GapMeter(problem)(run.x, run.weights)
    paper = WEAK[name, kappa][0][0]
    return [
        name,
        power(kappa),
        route,
        str(passes),
        f"{paper:,}",
        f"{certified:.1e}",
        f"{gap:.1e}",
    ]


if __name__ == "__main__":
    print(__doc__)
    print(markdown(HEADINGS, (table_row(*row) for row in ROWS)))
