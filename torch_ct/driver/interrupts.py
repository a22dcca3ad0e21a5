"""Ctrl-C for code that cannot stop just anywhere, such as ranks that must all leave at the same collective."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_ctrl_c(on_press: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C only calls `on_press`, and a second one raises as usual.

    Nothing changes if another handler is installed, or outside the main thread, which never gets the signal.
    """
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        on_press()

    try:
        signal.signal(signal.SIGINT, handle)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
