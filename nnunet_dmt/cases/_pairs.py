"""Which label belongs to which image."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._by_name import (
    Claims,
    claims_by_name,
    extra_words,
    without_oddities,
    without_other_scans,
)
from nnunet_dmt.cases._by_place import (
    Side,
    claims_by_folder,
    claims_by_path,
    claims_by_sorting,
    claims_by_tree,
)
from nnunet_dmt.cases._by_reference import claims_by_reference, require_same_scan
from nnunet_dmt.cases._case import Case, Skipped
from nnunet_dmt.cases._names import group_channels, group_named_channels, name_key, require_distinct
from nnunet_dmt.cases._roles import has_suffix, list_sides
from nnunet_dmt.cases._rules import PairingRules
from nnunet_dmt.cases._structures import (
    Names,
    are_given_structures,
    as_structures,
    folder_names,
    is_reading,
    look_like_structures,
    merged,
    mixed_kinds,
    only_label,
    structure_names,
)
from nnunet_dmt.cases._words import telling_words, visits_in, words_of
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.images.formats import listing, stem_of

_WORDS_OF_SETS = {"data", "test", "testing", "train", "training", "val", "valid", "validation"}


class Matches(NamedTuple):
    """`notes` tell of files that were passed over, and of pairs that deserve a second look."""

    pairs: list[tuple[Case, Case]]
    lone_images: list[Case]
    lone_labels: list[Case]
    notes: Sequence[str] = ()

    @property
    def is_complete(self) -> bool:
        return not self.lone_images and not self.lone_labels


def match_cases(images: list[Case], labels: list[Case]) -> Matches:
    """By name alone. An image with two labels is an error."""
    claims = without_oddities(without_other_scans(claims_by_name(images, labels)))
    return _matches(images, labels, _only_labels(claims, structure_names(claims)))


def find_pairs(
    image_root: Path,
    label_root: Path,
    rules: PairingRules,
    options: ReadOptions,
    skip_unpaired: bool,
) -> Matches:
    images, labels, skipped = list_sides(image_root, label_root, rules.label_suffix, options)
    notes = _passed_over(skipped, images.cases + labels.cases)
    if rules.are_scans and not options.stack and _are_sets_of_planes(images, labels):
        images, labels = _as_planes(images), _as_planes(labels)
        notes.append("Each 2D file is a case. If a folder's files are one volume, add --stack.")
    if rules.label_suffix:
        labels = _with_suffix(labels, rules.label_suffix)
    # A series or a stack is a folder, and then as much one case as a file is.
    if all([case.path for case in side.cases] == [side.root] for side in (images, labels)):
        return Matches([(group_channels(images.cases, 1)[0], labels.cases[0])], [], [])

    labels = Side(labels.root, require_distinct(labels.cases))
    matches = _match_with_channels(images, labels, rules)
    if not matches.is_complete:
        others = _match_in_sets(images, labels, rules), _match_swapped(images, labels, rules)
        matches = max([matches, *filter(None, others)], key=lambda own: len(own.pairs))
    if not matches.pairs or not (skip_unpaired or matches.is_complete):
        raise DMTError(" ".join([_unpaired(images, labels, matches, rules), *notes]))
    return matches._replace(notes=[*notes, *matches.notes])


def _passed_over(skipped: list[Skipped], cases: list[Case]) -> list[str]:
    """A note for each reason."""
    used = {file for case in cases for file in case.files}
    by_reason: dict[str, list[str]] = defaultdict(list)
    for skip in skipped:
        by_reason[skip.reason] += [str(path) for path in skip.paths if path not in used]
    return [
        f"Skipped {listing(paths, 1)}: {reason}" for reason, paths in by_reason.items() if paths
    ]


def _are_sets_of_planes(images: Side, labels: Side) -> bool:
    """Numbered pictures in a folder such as images or train, which names no case, are no volume."""
    image_stacks, label_stacks = (
        [case for case in side.cases if case.kind == "slices"] for side in (images, labels)
    )

    def name_no_case(stacks: list[Case]) -> bool:
        return all(_WORDS_OF_SETS.issuperset(telling_words(case.name)) for case in stacks)

    if image_stacks:
        return bool(label_stacks) and (name_no_case(image_stacks) or name_no_case(label_stacks))
    names = {case.stem for case in images.cases}
    return any(names.issuperset(map(stem_of, stack.files)) for stack in label_stacks)


def _as_planes(side: Side) -> Side:
    cases = []
    for case in side.cases:
        if case.kind == "slices":
            cases += [Case(f"{case.name}_{stem_of(file)}", (file,)) for file in case.files]
        else:
            cases.append(case)
    return Side(side.root, cases)


def _with_suffix(labels: Side, suffix: str) -> Side:
    """Those that have it, named without it. Beside masks called just vein, portal_vein is out."""
    kept = [label for label in labels.cases if has_suffix(label, suffix)]
    if not kept:
        raise DMTError(
            f"No name in {labels.root} ends in '{suffix}'; there are "
            f"{listing([label.name for label in labels.cases])}. Correct --label-suffix."
        )
    kept = [label for label in kept if name_key(label.stem) == name_key(suffix)] or kept

    def renamed(label: Case) -> Case:
        if not name_key(label.name).endswith(name_key(suffix)):  # It takes in the file ending.
            return label
        return replace(label, name=label.name[: -len(suffix)].rstrip("-_. "))

    return Side(labels.root, list(map(renamed, kept)))


def _match_in_sets(images: Side, labels: Side, rules: PairingRules) -> Matches | None:
    """Folders such as training and test each alone, since they need not be laid out alike."""
    sets = {side.folders_of(case)[:1] for side in (images, labels) for case in side.cases}
    if len(sets) < 2 or not all(own and name_key(own[0]) in _WORDS_OF_SETS for own in sets):
        return None

    def part(side: Side, name: str) -> Side:
        own = [case for case in side.cases if side.folders_of(case)[0] == name]
        return Side(side.root / name, [replace(c, name=c.name[len(name) + 1 :]) for c in own])

    whole = Matches([], [], [], [])
    for (name,) in sorted(sets):
        own = part(images, name), part(labels, name)
        is_one_sided = not all(side.cases for side in own)
        found = (
            Matches([], own[0].cases, own[1].cases)
            if is_one_sided
            else _match_with_channels(*own, rules)
        )
        whole.pairs.extend((replace(i, name=f"{name}_{i.name}"), c) for i, c in found.pairs)
        whole.lone_images.extend(found.lone_images)
        whole.lone_labels.extend(found.lone_labels)
        whole = whole._replace(notes=[*whole.notes, *found.notes])
    return whole


def _match_swapped(predictions: Side, labels: Side, rules: PairingRules) -> Matches | None:
    """Between two sets of masks, either may have a folder for each case."""
    claims = {} if rules.are_scans else claims_by_folder(labels, predictions)
    chosen = {own[0]: label for label, own in claims.items() if len(own) == 1}
    return _matches(predictions.cases, labels.cases, chosen) if chosen else None


def _match_with_channels(images: Side, labels: Side, rules: PairingRules) -> Matches:
    """Files are channels of one case only where that pairs better than taking them apart."""

    def match(cases: list[Case]) -> Matches:
        return _match(Side(images.root, cases), labels, rules)

    def apart(cases: list[Case]) -> list[Case]:
        # What `group_channels` notes of these is about a model's channels.
        return [
            replace(case, notes=()) if case.kind == "channels" else case
            for case in group_channels(cases, 1)
        ]

    cases = group_named_channels(images.cases, rules.channels, drop_others=True)
    used = {file for case in cases for file in case.files}
    others = [case for case in images.cases if case.files[0] not in used]
    # One name, such as CT, may only be meant for the normalisation.
    if others and len(rules.channels) == 1 and (every := match(apart(images.cases))).is_complete:
        return every

    # img_0000 and img_0001 are two cases if each has a label, and else two channels.
    matches = match(apart(cases))
    if matches.lone_images:
        grouped = match(group_channels(cases, None))
        if not grouped.lone_labels or len(grouped.pairs) >= len(matches.pairs):
            matches = grouped
    unnamed = [Skipped(case.files, "It is none of the channels named.") for case in others]
    return matches._replace(notes=[*_passed_over(unnamed, []), *matches.notes])


def _match(images: Side, labels: Side, rules: PairingRules) -> Matches:
    """Each kind of evidence gets the images and labels that surer kinds have left."""
    referenced = claims_by_reference(images.cases, labels.cases) if rules.are_scans else {}
    free_labels = labels.without(chain(*referenced.values()))
    # A folder's other images count, since its labels may be theirs.
    in_folders = claims_by_folder(images, free_labels)
    in_folders = {image: own for image, own in in_folders.items() if image not in referenced}
    free = images.without(referenced | in_folders), free_labels.without(chain(*in_folders.values()))
    by_sorting = claims_by_sorting(*free) if rules.are_scans else {}
    named = by_sorting or claims_by_path(*free) or claims_by_tree(*free)

    in_folders = without_other_scans(in_folders, rules.label_suffix)
    named = without_other_scans(named, rules.label_suffix)
    if rules.are_scans:
        for image, own in (in_folders | named).items():
            for label in own:
                require_same_scan(image, label)

    in_dicom = {i: own for i, own in in_folders.items() if all(c.is_one_dicom_file for c in own)}
    in_folders = {image: own for image, own in in_folders.items() if image not in in_dicom}
    chosen = {image: merged(own) for image, own in (referenced | in_dicom).items()}
    chosen |= _choose_in_folders(in_folders, rules, is_mixed=bool(chosen or named))
    names = folder_names(named) if by_sorting else structure_names(named)
    if are_given_structures(named, names, rules):
        chosen |= as_structures(named, names)
    else:
        chosen |= _only_labels(named if by_sorting else without_oddities(named), names)

    notes = []
    if rules.are_scans:
        plain = {i: c for i, c in chosen.items() if c.kind not in ("structures", "dicom")}
        notes = _doubts(plain, named)
        if not rules.classes and not rules.label_suffix:
            notes += mixed_kinds(plain)
    return _matches(images.cases, labels.cases, chosen)._replace(notes=notes)


def _choose_in_folders(claims: Claims, rules: PairingRules, *, is_mixed: bool) -> dict[Case, Case]:
    names = structure_names(claims)
    if are_given_structures(claims, names, rules) or (
        not rules.label_suffix and look_like_structures(claims, names, is_mixed=is_mixed)
    ):
        return as_structures(claims, names)
    chosen = _only_labels(claims, names)
    # Among labels called just `seg`, a `brain_mask` shows something else.
    special = {i for i, label in chosen.items() if names[label] and not is_reading(names[label])}
    if rules.label_suffix or 2 * len(special) >= len(chosen):
        return chosen
    return {image: label for image, label in chosen.items() if image not in special}


def _only_labels(claims: Claims, names: Names) -> dict[Case, Case]:
    return {image: only_label(image, own, names) for image, own in claims.items()}


def _doubts(chosen: dict[Case, Case], by_name: Claims) -> list[str]:
    """A note on labels that name a visit, and on names that each have words of their own."""

    def is_doubtful(image: Case, label: Case) -> bool:
        if visits_in(words_of(label.name)) - visits_in(words_of(image.name)):
            return True
        return image in by_name and bool(extra_words(image, label) and extra_words(label, image))

    shown = [f"{i.path.name} <- {c.path.name}" for i, c in chosen.items() if is_doubtful(i, c)]
    if not shown:
        return []
    return [f"Check that these pairs, whose names differ, are of one scan: {listing(shown, 2)}."]


def _matches(images: list[Case], labels: list[Case], chosen: dict[Case, Case]) -> Matches:
    taken = {file for label in chosen.values() for file in label.files}
    return Matches(
        [(image, chosen[image]) for image in images if image in chosen],
        [image for image in images if image not in chosen],
        [label for label in labels if label.files[0] not in taken],
    )


def _unpaired(images: Side, labels: Side, matches: Matches, rules: PairingRules) -> str:
    def shown(side: Side, cases: list[Case]) -> str:
        return listing([str(Path(*side.folders_of(case), case.path.name)) for case in cases])

    faults = []
    if matches.lone_images:
        faults.append(f"no label was found for {shown(images, matches.lone_images)}")
    if matches.lone_labels:
        faults.append(f"no image was found for {shown(labels, matches.lone_labels)}")
    remedy = "Give each label its image's name, with or without a suffix"
    if rules.are_scans:
        remedy += ", or list the pairs in a CSV file"
        if matches.pairs:
            remedy += "; --skip-unpaired leaves these out"
        if len(matches.lone_images) > max(len(matches.lone_labels), 1):
            remedy += ". If they are channels, name them by their endings: --channel-names t1,t2"
    where = images.root if images.root == labels.root else f"{images.root} and {labels.root}"
    return f"In {where}, {', and '.join(faults)}. {remedy}."
