"""Reading a matrix from delimited text, as spreadsheets and programs write it."""

import csv
import re
from typing import NamedTuple

import numpy as np

from ._text import plain_exponents, require_whole_last_number

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234
_NUMERIC = re.compile(r"\(?[-+]?(\d|[.,]\d|nan|inf)[\d.,eEdDqQijnaf+\- ')]*", re.IGNORECASE)
# A line that is no comment, and holds more than delimiters.
_CONTENT = re.compile(r"(?!\s*(#(?!N/A|[A-Z/0]+[!?])|%|//))[\s,;\"|]*[^\s,;\"|]")
_MISSING = {"na", "n/a", "#n/a", "null", "none", "-", "?"}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read(text: str, delimiter: str | None, decimal: str | None) -> np.ndarray:
    """Titles, a header row, row labels, comments and blank lines are passed over."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if _CONTENT.match(line)]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        delimiter, lines = delimiter or hint[1], lines[1:]
    if not lines:
        raise ValueError("it holds no numbers")
    delimiter = delimiter or _delimiter([line for _, line in lines], decimal)
    rows = _body([_Row(n, _split(line, delimiter)) for n, line in lines], delimiter)
    require_whole_last_number(text)
    decimal = decimal or _decimal_mark(rows, delimiter)
    try:  # plain numbers, at NumPy's speed
        if decimal == "." and "_" not in "".join(cell for row in rows for cell in row.cells):
            return np.array([row.cells for row in rows], float)
    except ValueError:
        pass
    matrix = np.array([[_value(row, k, decimal) for k in range(len(row.cells))] for row in rows])
    return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    data = [line.strip() for line in lines if not re.search(r"[a-zA-Z]{2}", line)] or lines[-1:]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in data[-200:]]
    for mark in ";\t|":
        if any(mark in line for line in sample):
            return mark
    blank_separated = any(re.search(r"[^,\s]\s+[^,\s]", line) for line in sample)
    if decimal == "," or blank_separated or not any("," in line for line in sample):
        return " "
    headed = len(lines) > len(data) and lines[-len(data) - 1].count(",") == 1
    if decimal or headed or not all(map(_DECIMAL_COMMA.fullmatch, data)):
        return ","
    if any(re.search(r",0\d|^-0,[1-9]", line) for line in data):  # no integer is written so
        return " "
    if len(data) == 2:
        return ","  # a square matrix
    raise ValueError(
        f"{data[0]!r} may be two integers, or one number with a decimal comma; give the decimal "
        "mark as '.' for the first, or as ',' for the second"
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _body(rows: list[_Row], delimiter: str) -> list[_Row]:
    """The rows of numbers, all of one length, without labels and empty margins."""

    def is_heading(row: _Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        words = [c for c in filled if not _looks_numeric(c) and c.lower() not in _MISSING]
        differs = len(filled) != sum(map(bool, rows[-1].cells))
        only_words = not any(map(_looks_numeric, filled))
        return bool(words) and (only_words or (differs and words[0] == filled[0]))

    start = next((k for k, row in enumerate(rows) if not is_heading(row)), None)
    if start is None:
        first = delimiter.join(rows[0].cells)[:60]
        raise ValueError(f"it holds no numbers; line {rows[0].line} is {first!r}")
    header, rows = rows[start - 1] if start else None, rows[start:]
    if len(rows) > 1 and not rows[0].cells[0] and all(row.cells[0] for row in rows[1:]):
        labels = rows[0].cells[1:]
        numbered = labels in [[*map(str, range(k, len(labels) + k))] for k in (0, 1)]
        header, rows = (rows[0], rows[1:]) if numbered else (header, rows)
    width = max(len(row.cells) for row in rows)
    used = [k for k in range(width) if any(k < len(row.cells) and row.cells[k] for row in rows)]
    named_columns = [k for k, cell in enumerate(header.cells) if cell] if header else []
    last = max(named_columns[-1:] + used[-1:]) if len(named_columns) > len(used) > 1 else used[-1]
    if empty := sorted(set(range(used[0], min(last + 1, width))) - set(used)):
        raise ValueError(f"column {empty[0] + 1} has no values")
    corner = header is not None and len(header.cells) == width and not header.cells[used[0]]
    firsts = [row.cells[used[0]] if used[0] < len(row.cells) else "" for row in rows]
    named = len(rows) > 1 and all(cell and not _looks_numeric(cell) for cell in firsts)
    if len(used) > 1 and (named or (corner and header and all(header.cells[k] for k in used[1:]))):
        used = used[1:]
    for row in rows:
        filled = sum(k < len(row.cells) and bool(row.cells[k]) for k in used)
        if filled != len(used):
            fault = "is truncated, or has" if row is rows[-1] else "has"
            raise ValueError(
                f"line {row.line} {fault} {filled} values where others have {len(used)}"
            )
    return [_Row(row.line, [row.cells[k] for k in used]) for row in rows]


def _decimal_mark(rows: list[_Row], delimiter: str) -> str:
    marked = [(row.line, cell) for row in rows for cell in row.cells if "," in cell or "." in cell]
    telling = (cell for _, cell in marked if not _GROUPED.fullmatch(cell))
    for cell in telling:
        mark = max(".,", key=cell.rfind)
        return mark if cell.count(mark) == 1 or "j" in cell or "i" in cell else ".,"[mark == "."]
    usual = "," if delimiter == ";" else "."
    for line, cell in marked:
        if usual not in cell:
            raise ValueError(
                f"line {line}: the mark in {cell!r} may be a decimal one or group thousands; "
                "give the decimal mark"
            )
    return usual


def _value(row: _Row, k: int, decimal: str) -> complex:
    cell, group = row.cells[k], ".,"[decimal == "."]
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{decimal}]\d*)?", cell):
        cell = re.sub(f"[{group} ']", "", cell)
    try:
        bracketed = cell[:1] == "(" and cell[-2:] not in ("i)", "j)")  # an accountant's minus
        if group in cell or "_" in cell or bracketed:
            raise ValueError
        plain = plain_exponents(cell.replace(decimal, "."))
        return complex(re.sub(r"i(?=\)?$)", "j", re.sub(r"\s*([-+])\s*", r"\1", plain)))
    except ValueError:
        raise ValueError(
            f"line {row.line}: {row.cells[k][:40]!r} is no number (decimal mark {decimal!r})"
        ) from None
