"""Fields in delimited text, read a line at a time."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from qce_mpi.errors import InputError
from qce_mpi.spectral.grid import Array
from qce_mpi.storage.text import open_text, printable

_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_CLEANED = str.maketrans({"\u2212": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})
_AS_PYTHON = str.maketrans(",dD", ".ee")
# Not a spreadsheet's #N/A or #DIV/0!, which stand where a number should.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*")
_CELL = re.compile(r'"[^"]*"|[^,]+|(?<![^,])(?![^,])')


class DelimitedText:
    """Line i of the numbers is row i. Titles above them, empty rows and # comments are skipped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._separator = self._find_separator()
        self._cursor, self._position = self._rows(), 0
        first_lines: dict[str, int] = {}
        count = width = first = 0
        for number, cells in self._rows():
            if count and len(cells) != width:
                raise self._fault(
                    number,
                    f"{len(cells)} values, but line {first} has {width}. Make the rows equal",
                )
            first, width, count = first or number, len(cells), count + 1
            joined = "".join(cells)
            first_lines = {mark: number for mark in ".," if mark in joined} | first_lines
            if len(first_lines) == 2:
                raise self._fault(
                    number,
                    f"line {first_lines['.']} has a point in a number and line {first_lines[',']} "
                    "a comma, so one may group thousands. Save with one decimal mark and no groups",
                )
        if not count:
            raise InputError(f"{path} holds no numbers. Use .npy, HDF5, text, PNG or TIFF.")
        self.shape = (count, width)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        start, stop, stride = index[0].indices(self.shape[0])
        if start < self._position:
            self._cursor, self._position = self._rows(), 0
        wanted = islice(self._cursor, start - self._position, stop - self._position)
        self._position = stop
        rows = [
            self._numbers(n, cells[index[1]])
            for i, (n, cells) in enumerate(wanted)
            if i % stride == 0
        ]
        return np.array(rows)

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
                code = _COMMENT.sub("", line.translate(_CLEANED).rstrip("\n"))
                if code.strip(' \t,;|"'):
                    yield number, code

    def _find_separator(self) -> str:
        """From the lines that hold nothing but numbers."""
        lines = [line.strip() for _, line in islice(self._lines(), 40)]
        numeric = [line for line in lines if not re.search(r'[^\d\s.,;|"eEdD+-]', line)]
        text = "\n".join(numeric or lines)
        if marks := [mark for mark in ";|\t" if mark in text]:
            return marks[0]
        return " " if "," not in text or re.search(r'[\d."] +[-+\d."]', text) else ","

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        begun = False
        for number, line in self._lines():
            if self._separator == "," and '"' in line:
                parts = _CELL.findall(re.sub(r'\s*"\s*', '"', line))
            else:
                parts = line.split(None if self._separator == " " else self._separator)
            cells = [part.strip().strip('"').strip() for part in parts]
            while cells and not cells[-1]:
                cells.pop()
            begun = begun or 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
            if begun:
                yield number, cells
