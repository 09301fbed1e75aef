"""Centrelines for a folder of label images."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Case, Legend, find_contents, read_labels, unheeded
from nnunet_dmt.images import ReadOptions, grid_in_viewers, on_even_grid
from nnunet_dmt.images.formats import listing
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.outputs._entries import Entry, Fingerprint, Published, output_stamp
from nnunet_dmt.outputs._folder import (
    BRANCHES,
    CENTRELINES_FOLDER,
    MESHES_FOLDER,
    OutputFolder,
    locked,
)
from nnunet_dmt.outputs._joint_tables import JointTable
from nnunet_dmt.outputs._measuring import Measuring, centreline_file, profile_file, write_traced
from nnunet_dmt.outputs._publisher import Publisher
from nnunet_dmt.quality import settle_classes
from nnunet_dmt.reports import (
    BRANCHES_FILE,
    CENTRELINE_ENDINGS,
    MEASUREMENTS_FILE,
    CentrelineTotals,
    ClassMask,
    measurement_rows,
    radius_pictures,
    read_branch_rows,
    save_side_by_side,
    stenosis_plots,
    write_branch_rows,
    write_measurements,
    write_meshes,
)

_ENDINGS = (*CENTRELINE_ENDINGS, ".png")


class TracedCase(NamedTuple):
    """`totals` are by class, and None if it failed; then the first note is the cause."""

    name: str
    totals: dict[str, CentrelineTotals] | None
    notes: list[str]
    unit: str = "mm"
    axes: int = 3


class _Entry(Published):
    totals: dict[str, CentrelineTotals] = Field(default_factory=dict)
    unit: str = "mm"
    dicom_fields: dict[str, str] | None = None


class LabelTracing:
    """The joint tables have all cases in the output folder, so runs on different labels add up."""

    def __init__(
        self,
        labels: Path,
        folder: OutputFolder,
        classes: GivenClasses | None,
        options: ReadOptions,
        measuring: Measuring | None = None,
    ) -> None:
        self._measuring = measuring or Measuring()
        self._folder, self._classes, self._options = folder, classes, options
        self._curves, self._memory = folder.path / CENTRELINES_FOLDER, folder.state / "traced"
        results = self._curves if folder.path.resolve() == labels.resolve() else folder.path
        self.cases, self.skipped = find_contents(
            labels, 1, options, exclude=results, wanted="labels"
        )
        names = [name for case in self.cases for name in _files_of(case.name)]
        names += [profile_file(case.name, ".png") for case in self.cases]
        folder.protect(self.cases, names)
        self._memory.mkdir(parents=True, exist_ok=True)
        self._table, self._sums = (
            JointTable(folder, name, self._memory) for name in (BRANCHES_FILE, MEASUREMENTS_FILE)
        )
        with folder.summing_up():
            if not self._table.own_digest() and self._table_adds_nothing():
                self._table.adopt()
            if JointTable(folder, MEASUREMENTS_FILE, folder.state).own_digest():  # `predict`'s.
                self._sums.adopt()

    def trace(self, case: Case) -> TracedCase:
        """A bad case fails alone, but a full disk ends the run."""
        try:
            with locked(self._folder.stem(case.name).with_suffix(".lock")):
                return self._trace(case)
        except OSError as error:
            raise self._folder.unwritable(error) from error
        except DMTError as error:
            cause = str(error)
        except MemoryError:
            cause = f"{case.path}: the memory ran out. Take a part with --roi, or allow more."
        if (self._curves / f"{case.name}.csv").is_file():
            cause += f" {BRANCHES_FILE} keeps an earlier run's rows for it."
        return TracedCase(case.name, None, [cause])

    def write_tables(self) -> list[str]:
        """Returns notices."""
        notices: list[str] = []

        def rows_of(table: Path) -> list[dict[str, str]]:
            copy = self._entry_file(table.stem).with_suffix(BRANCHES)
            if (rows := read_branch_rows(copy if copy.is_file() else table)) is None:
                notices.append(f"{table} is no table of branches, so {BRANCHES_FILE} lacks it.")
            return rows or []

        with self._folder.summing_up():
            if not (tables := self._tables()):
                return []
            by_case: dict[str, list[dict[str, str]]] = {}
            # A user's copy under another name must not count twice.
            for table in sorted(
                tables, key=lambda table: not self._entry_file(table.stem).exists()
            ):
                if rows := rows_of(table):
                    by_case.setdefault(rows[0]["case"], rows)
            branches = (row for case in sorted(by_case) for row in by_case[case])
            notices += self._table.write(partial(write_branch_rows, branches))
            names = sorted(
                {*by_case, *(t.stem for t in tables if self._entry_file(t.stem).exists())}
            )
            sums = {name: [*self._measurements(name)] for name in names}
            by_class = [row for own in sums.values() for row in own]
            notices += self._sums.write(partial(write_measurements, by_class))
        if older := [name for name in by_case if not sums[name]]:
            notices.append(
                f"{listing(older)} was measured by release 0.2, whose method was less true, and is "
                f"not in {MEASUREMENTS_FILE}. Measure it again."
            )
        return notices

    def _measurements(self, name: str) -> Iterator[dict[str, object]]:
        if own := _Entry.read(self._entry_file(name)):
            yield from measurement_rows(name, own.unit, own.totals, own.dicom_fields)
        elif (entry := Entry.read(self._folder.stem(name).with_suffix(".json"))) and entry.result:
            case = entry.result
            yield from measurement_rows(
                name, case.length_unit, case.centrelines or {}, case.dicom_fields
            )

    def _tables(self) -> list[Path]:
        return sorted(self._curves.glob("[!.]*.csv"))

    def _table_adds_nothing(self) -> bool:
        """Whether it is `predict`'s, or an earlier release's join of the cases' tables."""
        if JointTable(self._folder, BRANCHES_FILE, self._folder.state).own_digest():
            return True
        joint = read_branch_rows(self._table.path, strict=True)
        own = (row for table in self._tables() for row in read_branch_rows(table) or ())
        return bool(joint) and joint == list(own)

    def _entry_file(self, name: str) -> Path:
        return self._memory / f"{self._folder.stem(name).name}.json"

    def _trace(self, case: Case) -> TracedCase:
        image = read_labels(case, self._options)
        scale = settle_classes(case.files[0], [Legend.of(image)], self._classes, None)
        image = replace(image, array=scale.translated(0, image.array[0])[None], is_labels=True)
        image = on_even_grid(image)
        grid = grid_in_viewers(image)
        labels, classes = image.array[0], scale.classes or {}
        notes = [*image.notes, *unheeded(image, case, self._options), *scale.notes]
        if not image.spacing_known:
            notes.append("It gives no voxel size, so lengths are in voxels. Set it with --spacing.")
        shown = class_mask(labels, {value for own in classes.values() for value in own})
        if (share := np.count_nonzero(shown) / shown.size) > 0.5:
            notes.append(
                f"The foreground covers {share:.0%} of the image, as if inverted. If the structure "
                "is drawn dark on a light background, name its value, as in --class vessel=0."
            )
        notes += filter(None, [self._measuring.unknown_classes(classes)])

        def masks() -> Iterator[ClassMask]:
            for name, values in classes.items():
                yield ClassMask(name, values[0], class_mask(labels, values), grid)

        traced = [self._measuring.traced(own, notes) for own in masks()]
        entry = _Entry(inputs=Fingerprint.of(case).whole, outputs={}, unit=grid.length_unit)
        entry.dicom_fields = self._measuring.fields_of(case, image, notes)
        publisher = self._publisher(case.name, entry.inputs)
        workspace = publisher.open_workspace()
        try:
            entry.totals = write_traced(workspace, case.name, traced)
            pictures = radius_pictures(image, shown, traced, None)
            save_side_by_side(pictures, workspace / centreline_file(case.name, ".png"))
            if plots := stenosis_plots(traced):
                save_side_by_side(plots, workspace / profile_file(case.name, ".png"))
            if self._measuring.mesh:
                write_meshes(workspace / MESHES_FOLDER, case.name, masks())
            publisher.publish(entry, notes)
        finally:
            shutil.rmtree(workspace, ignore_errors=True)
        conditions = entry.conditions(self._folder.path)
        notes += [
            f"{self._folder.path / name} was changed after it was written, so it was kept."
            for name in conditions
            if conditions[name] == "changed"
        ]
        return TracedCase(
            case.name, entry.totals, [*dict.fromkeys(notes)], entry.unit, 3 - image.is_plane
        )

    def _publisher(self, name: str, inputs: str) -> Publisher:
        stem, entry_file = self._folder.stem(name), self._entry_file(name)
        earlier = Published.read(entry_file) or self._written_by_others(name)
        is_same = bool(earlier and earlier.inputs == inputs)
        return Publisher(
            self._folder,
            stem.with_suffix(".work"),
            entry_file,
            earlier,
            is_outdated=not is_same,
            is_same_result=is_same,
        )

    def _written_by_others(self, name: str) -> Published | None:
        """By `predict`, or by release 0.2, which kept no entry and wrote the picture last."""
        files = _files_of(name)
        if predicted := Published.read(self._folder.stem(name).with_suffix(".json")):
            predicted.outputs = {
                file: stamp
                for file, stamp in predicted.outputs.items()
                if file in (*files, profile_file(name)) or file.startswith(f"{MESHES_FOLDER}/")
            }
            if predicted.outputs:
                return predicted
        stamps = {
            file: stamp for file in files if (stamp := output_stamp(self._folder.path / file))
        }
        if files[-1] not in stamps or read_branch_rows(self._folder.path / files[0]) is None:
            return None
        unedited = {
            file: stamp for file, stamp in stamps.items() if stamp[1] <= stamps[files[-1]][1]
        }
        return Published(inputs="unknown", outputs=unedited)


def _files_of(name: str) -> list[str]:
    return [centreline_file(name, ending) for ending in _ENDINGS]
