"""Time torch_ct against an ordinary fit and against its peers. Run it on an idle machine."""

import json
import math
import statistics
from dataclasses import asdict
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper.problems import build
from benchmarks.paper.report import markdown, power
from benchmarks.parts import run_parts
from benchmarks.speed import overhead, peers, yardstick
from benchmarks.speed.workloads import WORKLOADS, image_features

SETTINGS = Path(".cache/speed-settings.json")
PLOT = Path("docs/images/speed.png")


def ordinary_fits() -> None:
    """scikit-learn's best solver and tolerance are searched for once and kept; all times come from this run."""
    settings, results = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}, []
    for name, load in WORKLOADS.items():
        workload = load()
        for mu in workload.ridges:
            key = f"{name}, ridge {power(mu)}"
            if key not in settings:
                settings[key] = asdict(yardstick.fastest_setting(workload, mu))
                SETTINGS.parent.mkdir(exist_ok=True)
                SETTINGS.write_text(json.dumps(settings))
            results.append((key, yardstick.compare(workload, mu, yardstick.Setting(**settings[key]), repeats=3)))
    ratios = {key: result["ours"] / result["theirs"] for key, result in results}
    rows = (
        [
            key,
            f"{result['ours']:.2f}",
            str(result["passes"]),
            f"{result['theirs']:.2f}",
            "{0.solver}, tol {0.tol:.0e}, reached {0.gap:.0e}".format(result["setting"]),
            f"{ratios[key]:.2f}×",
        ]
        for key, result in results
    )
    print(markdown(("workload", "fit_head, s", "passes", "scikit-learn, s", "its best setting", "ratio"), rows))
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios.values()):.2f}×\n")
    plot(ratios)


def plot(ratios: dict[str, float]) -> None:
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(ratios), list(ratios.values())), fmt="%.2f×", padding=3)
    axes.axvline(1, color="black", linestyle="--")
    axes.invert_yaxis()
    axes.set_xlabel("time of a certified worst-group fit ÷ time of an ordinary fit")
    figure.savefig(PLOT, dpi=110)


def other_tools(limit: float = 20.0) -> None:
    for race, name in (peers.worst_group, "adult"), (peers.constrained, "adult-constrained"):
        times = race(build(name, 1e4), limit)
        ours = next(iter(times.values()))
        rows = (
            [tool]
            + [f"{t:.2f} s, {t / o:.1f}×" if t < math.inf else "not reached" for t, o in zip(own, ours, strict=True)]
            for tool, own in times.items()
        )
        print(markdown((name, *(f"to {power(gap)}" for gap in peers.GAPS)), rows), end="\n\n")
    print(f"Tuned peers had {limit:.0f} s.\n")


def own_overhead() -> None:
    workload = image_features()
    result = overhead.share_in_user_code(workload)
    certificate = result["certificate"]
    print(
        f"GroupDROCertifier: {result['share']:.0%} of {result['seconds']:.1f} s in the user's passes "
        f"({certificate.gradient_calls + certificate.value_calls} passes, {certificate.status})."
    )
    print(f"A fit_head pass takes {overhead.sweep_over_products(workload):.2f}× its two bare matrix products.")


PARTS = {"fits": ordinary_fits, "peers": other_tools, "overhead": own_overhead}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
