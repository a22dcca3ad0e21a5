"""A progress bar that shows the gap."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from torch_ct.bounds.certificate import Certificate

DELAY_SECONDS = 1.0
REDRAW_SECONDS = 0.1


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Callable[[Certificate], None]]:
    """Yield a function to call with each certificate. Nothing is shown off a terminal, or for a short solve."""
    with tqdm(
        bar_format="torch_ct: {n_fmt} passes{postfix} [{elapsed}]",
        disable=None if enabled else True,
        delay=DELAY_SECONDS,
        mininterval=REDRAW_SECONDS,
        miniters=0,
        leave=False,
    ) as bar:

        def show(certificate: Certificate) -> None:
            bar.set_postfix_str(f"gap {certificate.gap:.1e}, objective {certificate.upper:.6g}", refresh=False)
            bar.update(certificate.gradient_calls + certificate.value_calls - bar.n)

        yield show
