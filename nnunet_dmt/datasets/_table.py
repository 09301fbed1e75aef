"""The pairs that a CSV file lists. Paths start at its folder, and a cell may have several.

case, image,         label              case; image_t1; image_t2; label_artery; label_vein; split
p1,   scans/1.nii,   masks/one.nii      p1;   1_t1.nii; 1_t2.nii; 1_a.nii;      1_v.nii;    test
"""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import Case, PairingRules, find_cases, is_reading, structure_names
from nnunet_dmt.datasets._sheet import Column, Role, Row, read_sheet
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.images.formats import ending_of, is_tracing, listing

_TRAINING = {"", "tr", "train", "training", "val", "valid", "validation"}
_TESTING = {"test", "testing", "ts"}
_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}


class Table(NamedTuple):
    pairs: list[tuple[Case, Case]]
    channels: list[str]
    test_cases: frozenset[str]
    subjects: dict[str, str]
    notes: list[str]


@dataclass
class _Entry:
    """One row. `structures` has the names that headings give to its labels."""

    line: int
    name: str
    is_test: bool
    subject: str
    images: list[Case]
    labels: list[Case]
    structures: dict[Case, str]

    @property
    def image(self) -> Case:
        if len(self.images) > 1:
            return Case.of_parts(self.name, self.images, "channels")
        return replace(self.images[0], name=self.name)


def read_table(path: Path, rules: PairingRules, options: ReadOptions, skip_unpaired: bool) -> Table:
    columns, rows = read_sheet(path)
    columns = _without_facts(columns, rows, path)
    entries, incomplete = [], []
    for row in rows:
        if entry := _entry(row, columns, path, options, skip_unpaired):
            entries.append(entry)
        else:
            incomplete.append(str(row.line))
    if not entries:
        raise DMTError(f"{path} lists no case with both an image and a label. Add a row for each.")
    _require_no_repeats(entries, path)
    _require_one_channel_order(entries, path)
    _name_the_nameless(entries)

    notes = []
    if unused := {n: c.heading for n, c in enumerate(columns) if c.role == "unused" and c.heading}:
        notes.append(f"These columns of {path.name} were not used: {listing([*unused.values()])}.")
        if any(ending_of(Path(row.cells[n])) for row in rows for n in unused):
            notes[-1] += " To use their files, head them like image_t2 or label_vein."
    if incomplete:
        notes.append(f"These lines were left out, being incomplete: {listing(incomplete)}.")
    channels = [column.name for column in columns if column.role == "image"]
    is_named = all(name and not name.isdecimal() for name in channels)
    labels = _labels(entries, columns, rules, path)
    return Table(
        [(entry.image, label) for entry, label in zip(entries, labels, strict=True)],
        channels if is_named else [],
        frozenset(entry.name for entry in entries if entry.is_test),
        {entry.name: entry.subject for entry in entries if entry.subject.casefold() not in _BLANKS},
        notes,
    )


def _without_facts(columns: list[Column], rows: list[Row], table: Path) -> list[Column]:
    """Beside a column of files, one such as image_quality holds none, and is not used."""

    def is_file(text: str) -> bool:
        return bool(ending_of(Path(text))) or "/" in text or "\\" in text or _exists(table, text)

    have_files = [
        any(is_file(row.cells[n]) for row in rows if row.cells[n].casefold() not in _BLANKS)
        for n in range(len(columns))
    ]
    filled = {c.role for c, has in zip(columns, have_files, strict=True) if has} & {
        "image",
        "label",
    }
    return [
        column._replace(role="unused") if column.role in filled and not has_files else column
        for column, has_files in zip(columns, have_files, strict=True)
    ]


def _entry(
    row: Row, columns: list[Column], table: Path, options: ReadOptions, skip_unpaired: bool
) -> _Entry | None:
    where = f"{table}, line {row.line}"

    def cells(role: Role) -> list[tuple[Column, str]]:
        return [(c, text) for c, text in zip(columns, row.cells, strict=True) if c.role == role]

    def found(role: Role) -> list[tuple[Column, list[Case]]]:
        return [(c, _cases(text, role, table, where, options)) for c, text in cells(role)]

    images, labels = [cases for _, cases in found("image")], found("label")
    if not all(images) or not any(cases for _, cases in labels):
        if skip_unpaired:
            return None
        lack = "a label" if all(images) else "an image"
        raise DMTError(f"{where}, lacks {lack}. Fill it in, or give --skip-unpaired.")
    split = next((text for _, text in cells("split")), "")
    if split.casefold() not in _TRAINING | _TESTING:
        raise DMTError(f"{where}: the split is '{split}'. Write train or test.")
    return _Entry(
        row.line,
        name=next((text for _, text in cells("case")), ""),
        is_test=split.casefold() in _TESTING,
        subject=next((text for _, text in cells("subject")), ""),
        images=[case for cases in images for case in cases],
        labels=[case for _, cases in labels for case in cases],
        structures={cases[0]: c.name for c, cases in labels if c.name and len(cases) == 1},
    )


def _cases(text: str, role: Role, table: Path, where: str, options: ReadOptions) -> list[Case]:
    cases = []
    for part in _listed(text, table):
        if not _exists(table, part):
            raise DMTError(
                f"{where}: {_located(table, part)} does not exist. Paths start at the table's "
                "folder; if it has special letters, save it as CSV UTF-8."
            )
        if is_tracing(path := _located(table, part)) and role == "label":
            cases.append(Case(path.stem, (path,), "tracings"))
            continue
        found = find_cases(path, 1, options)
        are_numbered = len({re.sub(r"\d+", "#", case.name) for case in found}) == 1
        if found[1:] and are_numbered:
            found = find_cases(path, 1, replace(options, stack=True))
        if found[1:] and role == "image":
            raise DMTError(
                f"{where}: {path} holds {len(found)} images. Name one, or its channels parted by |."
            )
        cases += found
    if {case.kind for case in cases} == {"tracings"}:
        return [replace(cases[0], files=tuple(case.path for case in cases))]
    return cases


def _listed(text: str, table: Path) -> list[str]:
    if text.casefold() in _BLANKS:
        return []
    if _exists(table, text):
        return [text]
    parts = [part.strip() for part in re.split(r"[|;\n]", text)]
    by_comma = [part.strip() for part in text.split(",")]
    is_by_comma = len(parts) == 1 and all(_exists(table, part) for part in by_comma)
    return list(filter(None, by_comma if is_by_comma else parts))


def _located(table: Path, text: str) -> Path:
    """Also a path as Windows writes it, or with accents as macOS does."""
    plain = text.strip('"').replace("\\", "/")
    spellings = (text, plain, normalize("NFC", plain), normalize("NFD", plain))
    return next(filter(os.path.exists, (table.parent / s for s in spellings)), table.parent / plain)


def _exists(table: Path, text: str) -> bool:
    """Unlike `Path.exists`, also for a text that is too long for a name."""
    return os.path.exists(_located(table, text))  # noqa: PTH110


def _require_no_repeats(entries: list[_Entry], table: Path) -> None:
    """An image may have a row for each of its readings, but all else occurs once."""
    first_lines: dict[object, int] = {}
    scans: set[Path] = set()
    for entry in entries:
        images, labels = (
            [c.files[0].resolve() for c in own] for own in (entry.images, entry.labels)
        )
        names = [entry.name.casefold()] if entry.name else []
        for key in (*names, *(image for image in images if image not in scans), *labels):
            if key in first_lines:
                raise DMTError(
                    f"{table}, line {entry.line}, repeats {key} of line {first_lines[key]}. Give "
                    "each case one row, with its own name and label."
                )
            first_lines[key] = entry.line
        scans.update(images)


def _require_one_channel_order(entries: list[_Entry], table: Path) -> None:
    def endings(entry: _Entry) -> list[str]:
        return [re.split(r"[-_. ]", image.stem)[-1].casefold() for image in entry.images]

    first = endings(entries[0])
    for entry in entries:
        own = endings(entry)
        if own != first and sorted(own) == sorted(first) and not "".join(own).isdecimal():
            raise DMTError(
                f"{table}, line {entry.line}, lists the channels as {listing(own)}, and line "
                f"{entries[0].line} as {listing(first)}. Give them in one order."
            )


def _name_the_nameless(entries: list[_Entry]) -> None:
    """After their images, and after the folders too where all are called `ct`."""
    uses = Counter(entry.name or entry.images[0].name for entry in entries)
    top = Path(os.path.commonpath([entry.images[0].path.absolute().parent for entry in entries]))
    taken = {entry.name for entry in entries}
    for entry in (entry for entry in entries if not entry.name):
        image = entry.images[0]
        folders = image.path.absolute().parent.relative_to(top).parts
        name = "_".join((*folders, image.name)) if uses[image.name] > 1 else image.name
        entry.name = f"{name}_line{entry.line}" if name in taken else name
        taken.add(entry.name)


def _labels(
    entries: list[_Entry], columns: list[Column], rules: PairingRules, table: Path
) -> list[Case]:
    """Where any case has several, each is a structure, named by its heading or by its file."""
    headings = [column.name for column in columns if column.role == "label"]
    is_asked_for = any(name in rules.segments for name in headings)
    if len(headings) == 1 and not is_asked_for and all(len(e.labels) == 1 for e in entries):
        return [entry.labels[0] for entry in entries]
    by_file = structure_names({entry.image: entry.labels for entry in entries})
    names = [[e.structures.get(c) or by_file[c] or c.stem for c in e.labels] for e in entries]
    uses = Counter(name for own in names for name in own)
    are_named = all(c in e.structures or _has_own_names(c) for e in entries for c in e.labels)
    if len(entries) > 1 and max(uses.values()) == 1 and not are_named:
        raise DMTError(
            f"{table} gives a case several labels, and their names do not tell which structure "
            "each shows. Give each its own column, headed like label_artery and label_vein."
        )
    readings = [name for name in headings if is_reading(name) and not name.isdecimal()]
    if readings and not rules.classes:
        raise DMTError(
            f"{table} has columns for several readings. Keep one, or choose it as in --labels "
            f"vessel={readings[0]}."
        )
    return [
        Case.of_parts(
            entry.name,
            [replace(c, name=name) for c, name in zip(entry.labels, own, strict=True)],
            "structures",
        )
        for entry, own in zip(entries, names, strict=True)
    ]


def _has_own_names(label: Case) -> bool:
    return label.is_one_dicom_file or label.stem.casefold().endswith(".seg")
