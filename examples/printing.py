"""The table in which the demo's parts compare their methods."""


def print_accuracies(accuracy: dict[str, dict[str, float]]) -> None:
    """`accuracy` holds each method's test accuracy by the title of a line."""
    print(f"\n{'Test accuracy':20}" + "".join(f"{method:>10}" for method in accuracy))
    for row in next(iter(accuracy.values())):
        print(f"{row:20}" + "".join(f"{accuracy[method][row]:10.3f}" for method in accuracy))
