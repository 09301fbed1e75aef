"""What `predict` and `centrelines` both make of a case's masks: curves, tables and meshes."""

import shutil
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.cases import Case
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.images.formats import listing
from nnunet_dmt.morphometry import RootPlace, parse_roots
from nnunet_dmt.outputs._folder import BRANCHES, CENTRELINES_FOLDER, PROFILES_FOLDER
from nnunet_dmt.reports import (
    CentrelineTotals,
    ClassMask,
    TracedClass,
    profile_table,
    write_centrelines,
)


@dataclass(frozen=True)
class Measuring:
    """The options. `roots` are by class, and under "" for all others."""

    roots: Mapping[str, RootPlace] = field(default_factory=dict)
    mesh: bool = False
    dicom_fields: tuple[str, ...] = ()

    @classmethod
    def parse(
        cls, root: str | Iterable[str] | None, mesh: bool, dicom_fields: str | Iterable[str] | None
    ) -> "Measuring":
        roots, fields = (
            [own] if isinstance(own, str) else own or () for own in (root, dicom_fields)
        )
        if fields:
            from nnunet_dmt.images.formats.dicom import field_keywords

            fields = field_keywords(fields)
        return cls(parse_roots(roots), mesh, tuple(fields))

    @property
    def settings(self) -> JSONObject:
        """Only those that are given, so that earlier releases' results still count."""
        roots = {name: own.side or [*own.point, own.is_in_ras] for name, own in self.roots.items()}
        given = {"root": roots, "mesh": self.mesh, "dicom_fields": list(self.dicom_fields)}
        return {key: value for key, value in given.items() if value}

    def unknown_classes(self, classes: Collection[str]) -> str | None:
        if unknown := [name for name in self.roots if name and name not in classes]:
            return f"--root names {listing(unknown)}, but the classes are {listing([*classes])}."
        return None

    def root_for(self, name: str, grid: Grid, notes: list[str]) -> RootPlace | None:
        """A root that does not fit the case must not cost its result, so it only gets a note."""
        root = self.roots.get(name, self.roots.get(""))
        if root and (objection := root.objection(grid)):
            notes.append(f"{objection} The root was chosen without it.")
            return None
        return root

    def traced(self, own: ClassMask, notes: list[str]) -> TracedClass:
        traced = TracedClass.of(own, self.root_for(own.name, own.grid, notes))
        notes += traced.notes
        return traced

    def fields_of(self, case: Case, image: Image, notes: list[str]) -> dict[str, str] | None:
        if not self.dicom_fields:
            return None
        from nnunet_dmt.images.formats.dicom import read_fields

        if image.format != "dicom":
            notes.append("It is no DICOM file, so its DICOM fields are empty.")
            return dict.fromkeys(self.dicom_fields, "")
        fields = read_fields(case.files[0], self.dicom_fields)
        if empty := [keyword for keyword, value in fields.items() if not value]:
            notes.append(f"Its header gives no {listing(empty)}.")
        return fields


def centreline_file(name: str, ending: str) -> str:
    return f"{CENTRELINES_FOLDER}/{name}{ending}"


def profile_file(name: str, ending: str = ".csv") -> str:
    return f"{PROFILES_FOLDER}/{name}{ending}"


def write_traced(
    workspace: Path, case: str, classes: Sequence[TracedClass]
) -> dict[str, CentrelineTotals]:
    """A case's centrelines, and the copy of their table. Returns the totals by class."""
    write_centrelines(workspace / CENTRELINES_FOLDER, case, classes)
    shutil.copyfile(workspace / centreline_file(case, ".csv"), workspace / BRANCHES)
    (workspace / PROFILES_FOLDER).mkdir(exist_ok=True)
    write_text(workspace / profile_file(case), profile_table(case, classes))
    return {traced.name: traced.totals() for traced in classes}
