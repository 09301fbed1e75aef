"""Folds for a dataset with too few cases for nnU-Net's own five, or with subjects to keep apart."""

import json
from contextlib import suppress
from pathlib import Path

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.datasets import FOLDS, SPLITS_FILE, folds_of


def ensure_folds(preprocessed: Path, ending: str) -> int:
    """Too few cases are left out one by one, unless there are folds. Returns how many cases."""
    labels = (preprocessed / "gt_segmentations").glob(f"[!.]*{ending}")
    cases = [file.name.removesuffix(ending) for file in labels]
    if 1 < len(cases) < FOLDS and not (preprocessed / SPLITS_FILE).exists():
        write_json(preprocessed / SPLITS_FILE, folds_of({case: case for case in cases}))
    return len(cases)


def require_fold(preprocessed: Path, ending: str, fold: int) -> None:
    """For one that is not listed, nnU-Net would draw cases at random, whatever their subject."""
    cases, name = ensure_folds(preprocessed, ending), preprocessed.name
    if cases >= FOLDS and not (nnunet_folders().raw / name / SPLITS_FILE).exists():
        return
    if (folds := _listed(preprocessed)) is None:
        if cases < FOLDS:
            raise DMTError(
                f"{name} has one case, so none to validate on. Train fold 'all', or convert it "
                "again with --parts 4."
            )
    elif fold >= len(folds):
        raise DMTError(
            f"{name} has {len(folds)} folds. Train one of 0 to {len(folds) - 1}, or 'all'."
        )


def require_same_folds(raw: Path, preprocessed: Path) -> None:
    """nnU-Net copies a raw dataset's folds, and stops without a word if others are in the way."""
    wanted, present = _listed(raw), _listed(preprocessed)
    if wanted and present and present[: len(wanted)] != wanted:
        raise DMTError(
            f"{preprocessed / SPLITS_FILE} has other folds than {raw / SPLITS_FILE}. Delete the "
            "one that is outdated."
        )


def _listed(folder: Path) -> list[tuple[set[str], set[str]]] | None:
    if not (path := folder / SPLITS_FILE).exists():
        return None
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        return [({*fold["train"]}, {*fold["val"]}) for fold in json.loads(read_text(path))]
    raise DMTError(f"{path} must be a JSON list of folds, each with 'train' and 'val'. Correct it.")
