"""The signature of a user's function, whatever its annotations name."""

import inspect
import sys
from collections.abc import Callable
from typing import Any


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """`inspect.signature`, without evaluating any annotation. They may therefore come as text.

    From Python 3.14 on, annotations are evaluated on demand, which fails on a name that only type checkers import.
    """
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)
