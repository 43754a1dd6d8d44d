"""These are the failures that a user can act on. Each message gives a cause and a remedy."""

import difflib
import re
import traceback
from collections.abc import Iterable

RESUMABLE = 75  # the exit status of a run that stopped early, and can go on


class QceError(Exception):
    """This is the base class of the package's errors."""

    exit_status = 1
    is_echo = False  # This is true if another process reports the same error.


class InputError(QceError):
    """A job, a file or an argument cannot be used."""

    exit_status = 2


class SolverError(QceError):
    """The time stepping cannot go on. The last accepted state is intact."""

    exit_status = 3


class StorageError(QceError):
    """A result could not be written."""


def describe(error: BaseException) -> str:
    """Return the text to show for an error, with a traceback only if the error is unexpected."""
    if isinstance(error, QceError):
        return str(error)
    if isinstance(error, MemoryError):
        return (
            f"The memory ran out{f' ({error})' if str(error) else ''}. Check `ulimit -v` and the "
            "job's limit, or use more nodes or a smaller grid. Any checkpoints are intact."
        )
    return "".join(traceback.format_exception(error)).rstrip()


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the known word that was meant, or else lists them all."""
    known = list(known)
    meant = intended(word, known)
    return f"Did you mean {meant}?" if meant else f"Choose from: {', '.join(known)}."


def intended(word: str, known: Iterable[str]) -> str | None:
    """Return the known word of which `word` is a typing error or an abbreviation, or None.

    Short words, and words that differ in a digit, count as different words.
    """
    word = word.lower()
    most_edits = 0 if len(word) < 3 else 1 if len(word) < 8 else 2

    def distance(other: str) -> int:
        other = other.lower()
        if re.sub(r"\D", "", word) != re.sub(r"\D", "", other) or len(word) > 60:
            return most_edits + 1
        if len(word) >= 3 and other.startswith(word) and other != word:
            return most_edits  # The word is an abbreviation, or lacks its last letter.
        if max(len(word), len(other)) < 4 and sorted(word) != sorted(other):
            return most_edits + 1
        return _edits(word, other)

    nearest = min(sorted(known), key=distance, default=None)
    return nearest if nearest is not None and distance(nearest) <= most_edits else None


def _edits(first: str, second: str) -> int:
    """Count the letters that are added, dropped or changed. A single swap counts as one edit."""
    if sorted(first) == sorted(second) and sum(map(str.__ne__, first, second)) == 2:
        return 1
    blocks = difflib.SequenceMatcher(None, first, second).get_opcodes()
    return sum(max(b - a, d - c) for tag, a, b, c, d in blocks if tag != "equal")
