"""Where a dataset goes, and what its cases are called there."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt._support.locks import try_lock
from nnunet_dmt.cases import Case
from nnunet_dmt.images.formats import is_folder

_GENERIC_FOLDER = re.compile(r"(images?|imgs?|volumes?)(tr)?|raw|data|train(ing)?", re.IGNORECASE)


@contextmanager
def sole_writer_of(dataset_id: int) -> Iterator[None]:
    """Two runs may give one number different names, so the number is what is locked."""
    (raw := nnunet_folders().raw).mkdir(parents=True, exist_ok=True)
    if (lock := try_lock(file := raw / f".Dataset{dataset_id:03d}.lock")) is None:
        raise DMTError(
            f"Another run is writing dataset {dataset_id} in {raw}. Choose another number with "
            "--dataset."
        )
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps an open file.
            file.unlink()
        lock.release()


def new_dataset_folder(
    dataset_id: int, name: str | None, images: Path, inputs: Sequence[Path], overwrite: bool
) -> Path:
    if not 0 <= dataset_id <= 999:
        raise DMTError(f"The dataset number is {dataset_id}. Choose one from 1 to 999.")
    folders, prefix = nnunet_folders(), f"Dataset{dataset_id:03d}_"
    existing = [path for folder in folders for path in sorted(folder.glob(f"{prefix}*/"))]
    if existing and not overwrite:
        raise DMTError(
            f"Dataset {dataset_id} exists: {existing[0]}. Choose another number with --dataset, "
            "or replace it with --overwrite."
        )
    if name is None and existing:
        target = folders.raw / existing[0].name
    else:
        target = folders.raw / (prefix + (_plain(name or _name_after(images)) or "Images"))
    if other := next((path for path in existing if path.name != target.name), None):
        raise DMTError(
            f"{other} has the number {dataset_id} under another name, which nnU-Net does not "
            "allow. Leave out --name, or choose another number."
        )
    resolved = target.resolve()
    for path in inputs:
        if resolved in path.resolve().parents or resolved in path.parent.resolve().parents:
            raise DMTError(f"Replacing {target} would delete the input {path}. Use another number.")
    return target


def _name_after(images: Path) -> str:
    folder = images.resolve() if is_folder(images) else images.resolve().parent
    return folder.parent.name if _GENERIC_FOLDER.fullmatch(folder.name) else folder.name


def _plain(name: str) -> str:
    """Without accents, spaces, dots or anything else that a shell or a file system may change."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^\w-]+", "_", "".join(letters)).strip("_")


def identifiers(cases: Sequence[Case]) -> list[str]:
    """A distinct plain name for each case."""
    names, taken = [], set()
    for case in cases:
        # nnU-Net keeps a case's preprocessed label as <case>_seg, and skips such names as cases.
        name = base = re.sub(r"_seg$", "-seg", _plain(case.name)) or "case"
        repeat = 1
        while name.casefold() in taken:
            repeat += 1
            name = f"{base}-{repeat}"
        taken.add(name.casefold())
        names.append(name)
    return names
