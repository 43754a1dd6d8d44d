"""Fields in delimited text, read a line at a time."""

import contextlib
import re
from collections.abc import Iterator
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Array
from qce_mpi.storage.text import open_text, printable

_LINES_LOOKED_AT, _CELLS_AT_ONCE = 40, 2**16
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_CLEANED = str.maketrans({"\u2212": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})
_AS_PYTHON = str.maketrans(",dD", ".ee")
# Not a spreadsheet's #N/A or #DIV/0!, which stand where a number should.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*")
_NO_WORD = re.compile(r"^(|-+|n/?a|#.*)$|\d[.,\uff0e]\d", re.I)  # a spoilt or missing number
_UNNAMED_SERIES = ["", "0"]  # the header that pandas gives one
_CELL = re.compile(r'"[^"]*"|[^,]+|(?<![^,])(?![^,])')


class DelimitedText:
    """Line i of the numbers is row i. Titles above them, empty rows and # comments are skipped.

    NumPy reads the rows. Only those that it refuses are taken apart here, cell by cell.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._separator = self._find_separator()
        self._cursor, self._position = self._rows(), 0
        self._first_line = self._width = count = 0
        first_lines: dict[str, int] = {}
        for number, line in self._rows():
            if count == 0:
                self._first_line, self._width = number, len(self._cells(line))
            elif count < _LINES_LOOKED_AT:  # any later one is checked when it is read
                self._checked_cells(number, line)
            count += 1
            text = "".join(self._cells(line)) if self._separator == "," and '"' in line else line
            for mark in ".," if self._separator != "," or '"' in line else ".":
                if mark in text:
                    first_lines.setdefault(mark, number)
            if len(first_lines) == 2:
                raise self._fault(
                    number,
                    f"line {first_lines['.']} has a point in a number and line {first_lines[',']} "
                    "a comma, so one may group thousands. Save with one decimal mark and no groups",
                )
        if not count:
            raise InputError(f"{path} is text, but holds no numbers in rows. Check the path.")
        self.shape = (count, self._width)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        start, stop, stride = index[0].indices(self.shape[0])
        if start < self._position:
            self._cursor, self._position = self._rows(), 0
        wanted = islice(self._cursor, start - self._position, stop - self._position, stride)
        self._position = stop
        values = np.empty((len(range(start, stop, stride)), len(range(self._width)[index[1]])))
        batch, filled = max(_CELLS_AT_ONCE // self._width, 1), 0
        while rows := list(islice(wanted, batch)):
            values[filled : filled + len(rows)] = self._parse(rows)[:, index[1]]
            filled += len(rows)
        return values

    def _parse(self, rows: list[tuple[int, str]]) -> Array:
        separator = None if self._separator == " " else self._separator
        lines = [line.rstrip(f" {self._separator}") for _, line in rows]
        for theirs, ours in ("D", "e"), ("d", "e"), (",", "," if separator == "," else "."):
            if theirs != ours:
                lines = [line.replace(theirs, ours) for line in lines]
        with contextlib.suppress(ValueError):
            values: Array = np.loadtxt(
                lines, delimiter=separator, comments=None, quotechar='"', ndmin=2
            )
            if values.shape == (len(rows), self._width):
                return values
        return np.array([self._numbers(n, self._checked_cells(n, line)) for n, line in rows])

    def _checked_cells(self, number: int, line: str) -> list[str]:
        cells = self._cells(line)
        if len(cells) != self._width:
            raise self._fault(
                number,
                f"{len(cells)} values, but line {self._first_line} has {self._width}. Make the "
                "rows equal",
            )
        return cells

    def _numbers(self, line: int, cells: list[str]) -> Array:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                found = (
                    f"{printable(cell[:30])!r} is not a number" if cell else "a value is missing"
                )
                raise self._fault(line, f"{found}. Mend or fill that cell")
        return np.array([float(cell.translate(_AS_PYTHON)) for cell in cells])

    def _fault(self, line: int, message: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {message}.")

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self._path) as file:
            for number, line in enumerate(file, 1):
                code = line.rstrip("\n")
                if not code.isascii() or "\x1a" in code:
                    code = code.translate(_CLEANED)
                if "#" in code:
                    code = _COMMENT.sub("", code)
                if code.strip(' \t,;|"'):
                    yield number, code

    def _find_separator(self) -> str:
        """From the lines that hold nothing but numbers."""
        lines = [
            line.strip()[:_CELLS_AT_ONCE] for _, line in islice(self._lines(), _LINES_LOOKED_AT)
        ]
        numeric = [line for line in lines if not re.search(r'[^\d\s.,;|"eEdD+-]', line)]
        text = "\n".join(numeric or lines)
        if marks := [mark for mark in ";|\t" if mark in text]:
            return marks[0]
        return " " if "," not in text or re.search(r'[\d."] +[-+\d."]', text) else ","

    def _cells(self, line: str) -> list[str]:
        if self._separator == "," and '"' in line:
            parts = _CELL.findall(re.sub(r'\s*"\s*', '"', line))
        else:
            parts = line.split(None if self._separator == " " else self._separator)
        cells = [part.strip().strip('"').strip() for part in parts]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _rows(self) -> Iterator[tuple[int, str]]:
        def is_title(numbered: tuple[int, str]) -> bool:
            cells = self._cells(numbered[1])
            others = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
            is_damaged_row = len(others) < len(cells) and all(map(_NO_WORD.search, others))
            return cells == _UNNAMED_SERIES or (
                2 * len(others) >= len(cells) and not is_damaged_row
            )

        return dropwhile(is_title, self._lines())
