"""The files of one image, and the name of its segmentation."""

import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images.formats import (
    ENDINGS,
    OUTPUT_FORMATS,
    data_file,
    ending_of,
    files_of_image,
    stem_of,
)


@dataclass(frozen=True)
class Case:
    """The files of one image.

    Attributes:
        kind: Whether `files` are channels (often just one), numbered slices, a DICOM series, the
            masks of structures, SWC tracings, or something unreadable, which may be a whole
            folder of cases.
        fault: Why the case cannot be read. Reading raises it, so that the case fails alone.
        series: A hash of the UIDs of a DICOM series, and `instances` one of each image's.
        is_arrival: It has come into an inbox, where an earlier file of its name was another's.
        parts: The structures, or the channels if any is more than one file.
    """

    name: str
    files: tuple[Path, ...]
    kind: Literal["channels", "slices", "dicom", "structures", "tracings", "unreadable"] = (
        "channels"
    )
    fault: str | None = None
    notes: tuple[str, ...] = ()
    series: str | None = None
    instances: tuple[str, ...] = ()
    is_arrival: bool = False
    parts: tuple["Case", ...] = ()

    @classmethod
    def of_parts(
        cls, name: str, parts: Sequence["Case"], kind: Literal["channels", "structures"]
    ) -> "Case":
        files = tuple(file for part in parts for file in part.files)
        fault = next((part.fault for part in parts if part.fault), None)
        if kind == "structures":
            return cls(name, files, kind, fault, parts=tuple(parts))
        if all(part.kind == "channels" for part in parts):
            return cls(name, files, fault=fault)
        instances = tuple(instance for part in parts for instance in part.instances)
        return replace(
            parts[0], name=name, files=files, fault=fault, instances=instances, parts=tuple(parts)
        )

    def with_absolute_paths(self) -> "Case":
        """For a process that works in another folder."""
        files, parts = map(Path.absolute, self.files), map(Case.with_absolute_paths, self.parts)
        return replace(self, files=tuple(files), parts=tuple(parts))

    @property
    def path(self) -> Path:
        """The file or folder to name in messages."""
        first = self.files[0]
        return (
            first if self.kind in ("channels", "tracings") or len(self.files) == 1 else first.parent
        )

    @property
    def stem(self) -> str:
        """Its own name, without the folders above: its file's, or that of its slices' folder."""
        if self.kind == "tracings":
            return self.name
        return stem_of(self.path) if self.path in self.files else self.path.name

    @property
    def is_one_dicom_file(self) -> bool:
        """As a SEG or an RT structure set is."""
        return self.kind == "dicom" and len(self.files) == 1

    @property
    def identity(self) -> str:
        """Tells this input from another of the same name, whatever their content."""
        return digest_of_text(
            f"{os.path.realpath(self.files[0].parent)}\n{self.series or self.name}"
        )

    @property
    def sidecar(self) -> Path | None:
        first = self.files[0]
        if self.kind == "slices":
            folder = first.parent.absolute()
            candidates = [folder.parent / f"{folder.name}.json"]
        elif (ending := ending_of(first)) and ENDINGS[ending][0] == "tiff":
            stems = (first.name, first.stem, stem_of(first), re.sub(r"_\d{4}$", "", stem_of(first)))
            candidates = [first.parent / (stem + e) for stem in stems for e in (".json", ".JSON")]
        else:
            return None
        return next((path for path in candidates if os.path.isfile(path)), None)  # noqa: PTH113

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that reading depends on: sidecars and voxels in other files too."""
        if self.parts:
            return tuple(file for part in self.parts for file in part.inputs)
        headers = (f for f in self.files if ending_of(f) in (".mhd", ".nhdr") and f.is_file())
        extras: tuple[Path | None, ...] = (self.sidecar, *map(data_file, headers))
        if self.kind == "channels":
            extras += tuple(own for f in self.files for own in files_of_image(f) if own != f)
        return (*self.files, *(path for path in extras if path and path.is_file()))


class Skipped(NamedTuple):
    """Files or folders that make no case, and why, as a sentence."""

    paths: tuple[Path, ...]
    reason: str


def output_name(case: Case, output_format: str | None = None) -> str:
    """The file name of the case's segmentation: in its own format, or one of `OUTPUT_FORMATS`."""
    if output_format is not None:
        if output_format not in OUTPUT_FORMATS:
            choices = ", ".join(OUTPUT_FORMATS)
            raise DMTError(f"'{output_format}' is no output format. Choose one of {choices}.")
        return case.name + OUTPUT_FORMATS[output_format]
    if case.kind == "channels":
        return case.name + ENDINGS[ending_of(case.files[0]) or ".zarr"][1]
    return case.name + (".dcm" if case.kind == "dicom" else ".tif")


def digest_of_text(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
