"""Failures that a user can act on. Each message gives a cause and a remedy."""

import difflib
import traceback
from collections.abc import Iterable


class QceError(Exception):
    """Base of the package's own errors."""

    exit_status = 1
    is_echo = False  # another process is reporting the same error


class InputError(QceError):
    """A job, a file or an argument cannot be used."""

    exit_status = 2


class SolverError(QceError):
    """The time stepping cannot go on. The last accepted state is intact."""

    exit_status = 3


class StorageError(QceError):
    """A result could not be written."""


def describe(error: BaseException) -> str:
    """The package's own errors speak for themselves. Any other needs its traceback."""
    if isinstance(error, QceError):
        return str(error)
    return "".join(traceback.format_exception(error)).rstrip()


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence naming the known word nearest to a mistyped one, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(known)}."
