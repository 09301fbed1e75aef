"""What deserves a second look before training."""

from collections import Counter, defaultdict
from itertools import combinations
from pathlib import Path
from statistics import median

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.cases import MANY_VALUES, Legend, unnamed_values
from nnunet_dmt.datasets._classes import LabelMap
from nnunet_dmt.datasets._splits import FOLDS, Part
from nnunet_dmt.datasets._survey import Storage, Surveyed
from nnunet_dmt.images.formats import listing

_TWIN_DICE, _TWINS_SHOWN = 0.6, 3


def case_notes(cases: list[Surveyed], storage: Storage) -> list[str]:
    """Each note once, with the cases that it concerns."""
    concerned = defaultdict(list)
    for case in cases:
        notes = list(dict.fromkeys(case.notes))
        if storage.median_spacing and case.spacing is None:
            sizes = list(zip("zyx", storage.median_spacing, strict=True))[case.grid.is_plane :]
            assumed = ", ".join(f"{axis}={size:.6g}" for axis, size in sizes)
            notes = [note for note in notes if "no voxel size" not in note]
            notes.append(f"It gives no voxel size; the others' median, {assumed} mm, was assumed.")
        if case.channels < storage.channels:
            notes.append("It is grey, and was used for each of the three colours.")
        if case.looks_like_a_mask:
            notes.append("Its image looks like a mask. Check that it is the scan.")
        for note in notes:
            concerned[note].append(case.image.name)
    return [
        f"{names[0]}{f' and {len(names) - 1} more' if names[1:] else ''}: {note}"
        for note, names in concerned.items()
    ]


def background_notes(
    cases: list[Surveyed], counts: list[Counter[int]], label_map: LabelMap
) -> list[str]:
    """`counts` are each case's voxels by value, on the scale that the label map takes."""
    blank, notes = {*label_map.values[0], label_map.ignore}, []
    shares = [
        1 - sum(own[value] for value in blank if value is not None) / own.total() for own in counts
    ]
    commonest = [max(own, key=own.__getitem__) for own in counts]
    covered = [n for n, value in enumerate(commonest) if value not in blank]
    if covered and (len(covered) * 2 > len(cases) or median(shares) > 0.5):
        remedy = _background_remedy(cases[covered[0]].legend, commonest[covered[0]], label_map)
        notes.append(
            f"The foreground covers {median(shares):.0%} of a typical image. If the structure is "
            f"drawn dark on a light background, {remedy}."
        )
    elif covered:
        names = listing([cases[n].image.name for n in covered])
        notes.append(f"Unlike the others, these are mostly foreground, as if inverted: {names}.")
    if empty := [case.image.name for case, share in zip(cases, shares, strict=True) if not share]:
        notes.append(f"These labels are all background: {listing(empty)}.")
    return notes


def _background_remedy(legend: Legend, value: int, label_map: LabelMap) -> str:
    """`value` is the commonest of the legend's file, on the shared scale."""
    if legend.segments and legend.naming in ("names", "ours"):
        return "invert each structure's mask, and convert again with --overwrite"
    if len(label_map.values) == 2 and not legend.segments:
        return "convert again with --invert --overwrite"
    colour = next(name for name, own in label_map.file_values.items() if value in own)
    return (
        f"convert again with --labels background={colour if legend.segments else value}, "
        "with the other values named beside it, and --overwrite; or if they number cells, with "
        "--instances"
    )


def instance_notes(legends: list[Legend]) -> list[str]:
    """For labels with many values that nobody has named. A class recurs, and a cell does not."""
    files = unnamed_values(legends)
    if len(files) <= MANY_VALUES:
        return []
    remedy = "If they number cells one by one, give --instances"
    has_background = any(0 in legend.counts for legend in legends)
    if has_background and (len(legends) == 1 or median(files.values()) > 1):
        return [f"The labels' {len(files)} values became as many classes. {remedy} --overwrite."]
    doubt = "most of them in one file only" if has_background else "and no 0"
    raise DMTError(
        f"The labels, such as {legends[0].path}, hold {len(files)} values, {doubt}. {remedy}. If "
        "they are classes, name them with --labels."
    )


def twin_notes(counts: list[Counter[int]], classes: dict[str, list[int]]) -> list[str]:
    """Two classes that nearly coincide may be two people's drawings of one structure."""
    voxels = sum(counts, Counter[int]())
    sizes = {name: sum(voxels[value] for value in own) for name, own in classes.items()}
    twins = []
    for first, second in combinations(classes, 2):
        shared = sum(voxels[value] for value in set(classes[first]).intersection(classes[second]))
        if 2 * shared > _TWIN_DICE * (sizes[first] + sizes[second]):
            twins.append((first, second))
    return [
        f"{first} and {second} cover nearly the same voxels. If they are two readings of one "
        "structure, list the classes to keep with --labels."
        for first, second in twins[:_TWINS_SHOWN]
    ]


def next_steps(
    cases: list[Surveyed], parts: list[Part], folds: int, target: Path, channels_given: bool
) -> list[str]:
    advice = []
    if not channels_given and all(case.looks_like_ct for case in cases):
        advice.append(
            "The values look like Hounsfield units. For nnU-Net's CT normalisation, convert again "
            "with --channel-names CT --overwrite."
        )
    if cut := Counter(cases[part.source].image.name for part in parts if part.box):
        advice.append(
            f"These were cut into {max(cut.values())} parts that do not overlap, so that some can "
            f"be held out: {listing([*cut])}. --parts 1 keeps them whole."
        )
    training = [part.subject for part in parts if not part.is_test]
    if len(set(training)) == 1 < len(training):
        advice.append(
            "All training cases are of one subject, so validation will flatter the model."
        )
    if not folds:
        advice.append("One case leaves none to validate on. Train fold 'all', or raise --parts.")
    elif folds < FOLDS:
        advice.append(
            f"There are too few cases for {FOLDS} folds, so the folds are 0 to {folds - 1}."
        )
    if (stale := nnunet_folders().preprocessed / target.name).exists():
        advice.append(f"{stale} was made from the replaced data. Delete it and plan again.")
    return advice
