"""This module reads fields and tables from delimited text, a line at a time."""

import contextlib
import re
from collections.abc import Iterator
from itertools import dropwhile, islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Array
from qce_mpi.storage.text import open_text, printable

_LINES_LOOKED_AT = 40
_CELLS_AT_ONCE = 2**16
_ROWS_COMPARED = 8
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_ONLY_NUMBERS = re.compile(r'(?=.*\d)[\d\s.,;|"eEdD+-]*$')
_LEADING_NUMBER = re.compile(r'[\s"]*[-+]?[.,]?\d')
_CLEANED = str.maketrans({"\u2212": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})
_AS_PYTHON = str.maketrans(",dD", ".ee")
# A spreadsheet's #N/A or #DIV/0! is no comment, since it stands where a number should.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*")
# This matches a damaged or missing number, such as n/a, 0.5 K, 5% or 21 443.
_DAMAGED = re.compile(r"^(|-+|n/?a|#.*|[\W_]*\d[\W\d_]*)$|\d[.,\uff0e]\d|(^|\s)-?\d+(\s|$)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019\u2009\u202f]\d{3})+([.,]\d*)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNNAMED_SERIES = ["", "0"]  # the header that pandas gives a Series without a name
_CELL = re.compile(r'"[^"]*"|[^,]+|(?<![^,])(?![^,])')


class DelimitedText:
    """This presents a text file as a 2D array, with one row for each line of numbers.

    Titles above the numbers, empty rows and # comments are skipped. NumPy reads the rows, and only
    those that it refuses are parsed here, cell by cell.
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
            elif count < _LINES_LOOKED_AT:  # Later rows are checked when they are read.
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
            self._refuse_all_lines()
        # Semicolons are usual in countries where a point groups thousands.
        if "," in first_lines or (first_lines and self._separator == ";"):
            self._refuse_doubtful_marks(*first_lines)
        self.shape = (count, self._width)

    def refuse_numbered_header(self) -> None:
        """Refuse a first row that counts from 0, unless the next rows continue it smoothly."""
        rows = list(islice(self._rows(), _ROWS_COMPARED))
        number, line = rows[0]
        cells = self._cells(line)
        if cells[0] == "" and cells[1:] == [str(n) for n in range(self._width - 1)]:
            raise self._fault(
                number, "this is a header of pandas. Save with index=False and header=False"
            )
        if cells != [str(n) for n in range(self._width)] or len(rows) < 4:
            return
        curvature = np.abs(np.diff(self._parse(rows), 2, axis=0))
        if (curvature[0] > 2 * curvature[1:].max(axis=0) + 1e-9).any():
            raise self._fault(
                number,
                f"{printable(line[:30])!r} looks like a header that numbers the columns, as pandas "
                "writes one. Delete the line; or if it is data, write its 0 as 0e0",
            )

    def _refuse_all_lines(self) -> NoReturn:
        for number, line in self._lines_of_data():
            self._numbers(number, self._cells(line))
        raise InputError(f"{self._path} is text, but holds no numbers in rows. Check the path.")

    def _refuse_doubtful_marks(self, mark: str) -> None:
        """Refuse the file if `mark` could be either a thousands separator or a decimal mark.

        One number such as 0,05 or 21,4 is enough to show that it is a decimal mark.
        """
        first = None
        for number, line in self._rows():
            for cell in self._cells(line):
                if mark in cell:
                    if not _THOUSANDS_OR_DECIMALS.fullmatch(cell):
                        return
                    first = first or (number, cell)
        if first is not None:
            number, cell = first
            raise self._fault(
                number,
                f"the {mark!r} in {cell} may group thousands or mark decimals, and no other number "
                f"tells which. Save without groups; or if it is a decimal mark, write {cell}0",
            )

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        start, stop, stride = index[0].indices(self.shape[0])
        if start < self._position:
            self._cursor, self._position = self._rows(), 0
        wanted = islice(self._cursor, start - self._position, stop - self._position, stride)
        self._position = stop
        values = np.empty((len(range(start, stop, stride)), len(range(self._width)[index[1]])))
        batch = max(_CELLS_AT_ONCE // self._width, 1)
        filled = 0
        while rows := list(islice(wanted, batch)):
            values[filled : filled + len(rows)] = self._parse(rows)[:, index[1]]
            filled += len(rows)
        return values

    def _parse(self, rows: list[tuple[int, str]]) -> Array:
        separator = None if self._separator == " " else self._separator
        lines = [line.rstrip(f" {self._separator}") for _, line in rows]
        lines = [line.replace("D", "e").replace("d", "e") for line in lines]
        if separator != ",":
            lines = [line.replace(",", ".") for line in lines]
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
                raise self._fault(line, _why_no_number(cell))
        return np.array([float(cell.translate(_AS_PYTHON)) for cell in cells])

    def _fault(self, line: int, message: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {message}.")

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self._path) as file:
            for number, line in enumerate(file, 1):
                text = line.rstrip("\n")
                if not text.isascii() or "\x1a" in text:
                    text = text.translate(_CLEANED)
                if "#" in text:
                    text = _COMMENT.sub("", text)
                if text.strip(' \t,;|"'):
                    yield number, text

    def _lines_of_data(self) -> list[tuple[int, str]]:
        """Return the first lines that hold only numbers, or failing that, that begin with one."""
        for pattern in (_ONLY_NUMBERS, _LEADING_NUMBER):
            lines = ((n, line) for n, line in self._lines() if pattern.match(line[:_CELLS_AT_ONCE]))
            if sample := list(islice(lines, _LINES_LOOKED_AT)):
                return sample
        return []

    def _find_separator(self) -> str:
        lines = self._lines_of_data() or islice(self._lines(), _LINES_LOOKED_AT)
        text = "\n".join(line.strip()[:_CELLS_AT_ONCE] for _, line in lines)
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
            is_damaged_row = len(others) < len(cells) and all(map(_DAMAGED.search, others))
            return cells == _UNNAMED_SERIES or (
                2 * len(others) >= len(cells) and not is_damaged_row
            )

        return dropwhile(is_title, self._lines())


def _why_no_number(cell: str) -> str:
    if not cell:
        return "a value is missing. Mend or fill that cell"
    shown = repr(printable(cell[:30]))
    if cell.endswith("%"):
        return f"{shown} is a percentage. Save plain numbers, such as 0.05 for 5%"
    if _GROUPED.fullmatch(cell):
        return f"{shown} has its thousands in groups. Save without them"
    return f"{shown} is not a number. Mend or fill that cell"
