"""The rows and columns of a CSV file, as spreadsheets save it."""

import csv
import io
import re
from pathlib import Path
from typing import Literal, NamedTuple

from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError

SHEET_ENDINGS = (".csv", ".tsv", ".txt")
WORKBOOK_ENDINGS = (".xls", ".xlsx", ".ods")
_MOST_TITLE_ROWS = 20

Role = Literal["case", "image", "label", "split", "subject", "unused"]

# In the order of their trust. A patient's name is none of these, as it must not name a case.
_CASE_HEADINGS = ("case(id|name)?", "id", "name", "subject(id)?", "patient(id)?")
_SUBJECT_HEADINGS = "(subject|patient|animal|specimen)(id)?"
_SPLIT_HEADINGS = ("split", "subset", "set")
_ROLE_WORDS: dict[Role, str] = {
    "label": r"labels?|masks?|segs?|segmentations?|annotations?|gt|groundtruth|target",
    "image": r"images?|imgs?|scans?|volumes?|channels?|input",
}
_ANY_ROLE_WORD = "|".join(_ROLE_WORDS.values())


class Column(NamedTuple):
    heading: str
    role: Role
    name: str = ""  # What the heading says beyond the role: a channel, or a structure.


class Row(NamedTuple):
    line: int
    cells: list[str]  # One for each column.


def read_sheet(path: Path) -> tuple[list[Column], list[Row]]:
    """The first row with headings for an image and a label, and the rows below it."""
    if path.suffix.lower() in WORKBOOK_ENDINGS:
        raise DMTError(f"{path} is a spreadsheet. Save it as CSV, and give that.")
    # A wrong guess at an old code page shows at once, as a file that does not exist.
    text = read_text(path, fallback="cp1252")
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for number, headings in enumerate(rows[:_MOST_TITLE_ROWS], 1):
            columns = _columns(headings.cells)
            if {"image", "label"} <= {column.role for column in columns}:
                _require_closed_quotes(path, text, rows)
                return columns, [_fitted(row, len(columns), path) for row in rows[number:]]
    raise DMTError(
        f"{path} has no row of headings with an image and a label. Begin it with case,image,label; "
        "or, for several of each, like case,image_t1,image_t2,label_artery,label_vein."
    )


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip(" \t\xa0\x1a") for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        return []
    return [row for row in rows if any(row.cells)]


def _require_closed_quotes(path: Path, text: str, rows: list[Row]) -> None:
    """An open one makes a single cell of all later rows."""
    if text.count('"') % 2 and "\n" in rows[-1].cells[-1].strip():
        raise DMTError(f"{path}, line {rows[-1].line}, opens a quote and never ends it. Remove it.")


def _fitted(row: Row, width: int, path: Path) -> Row:
    if any(row.cells[width:]):
        raise DMTError(
            f"{path}, line {row.line}, has more cells than there are headings. Put quotes around a "
            "cell that holds the separator."
        )
    return Row(row.line, (row.cells + [""] * width)[:width])


def _columns(headings: list[str]) -> list[Column]:
    columns = list(map(_column, headings))
    squeezed = [re.sub(r"[\W_]+", "", heading).casefold() for heading in headings]
    for pattern in _CASE_HEADINGS:
        if numbers := [n for n, text in enumerate(squeezed) if re.fullmatch(pattern, text)]:
            columns[numbers[0]] = Column(headings[numbers[0]], "case")
            break
    for number, text in enumerate(squeezed):
        if columns[number].role == "unused" and re.fullmatch(_SUBJECT_HEADINGS, text):
            columns[number] = Column(headings[number], "subject")
            break
    return columns


def _column(heading: str) -> Column:
    if heading.casefold() in _SPLIT_HEADINGS:
        return Column(heading, "split")
    if re.search(r"[/\\,;\t|]", heading):  # A path, or a row that was split at another separator.
        return Column(heading, "unused")
    text = re.sub(r"[\s_.:-]+", " ", heading).strip()
    text = re.sub(r"(?i) ?(paths?|files?|file ?names?|folders?)$", "", text)
    text = re.sub(r"(?i)ground truth", "gt", text)
    words = re.sub(rf"(?i)\b({_ANY_ROLE_WORD})(?=\d)", r"\1 ", text).split()
    name = "_".join(word for word in words if not re.fullmatch(_ANY_ROLE_WORD, word, re.I))
    for role, pattern in _ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word, re.I) for word in words):
            return Column(heading, role, name)
    return Column(heading, "unused")
