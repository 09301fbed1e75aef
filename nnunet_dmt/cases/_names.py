"""Names tell which files are the channels of one case, and must tell cases apart."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case, digest_of_text
from nnunet_dmt.images.formats import (
    CHANNEL_SUFFIX,
    ending_of,
    is_folder,
    listing,
    natural_key,
    stem_of,
)

_MAX_NAME_BYTES = 220  # File systems allow 255, and outputs add to the name.


def distinct_cases(
    path: Path, cases: list[Case], channels: int | Sequence[str] | None, lenient: bool
) -> list[Case]:
    if isinstance(channels, Sequence):
        if len(channels) > 1 and not is_folder(path):
            cases = _with_named_channels(cases[0], channels)
        cases, channels = group_named_channels(cases, channels), len(channels)
    if not is_folder(path) and channels != 1 and stem_of(path).endswith("_0000"):
        cases = _with_other_channels(cases[0], channels)
    cases = [_shortened(case) for case in group_channels(cases, channels, lenient)]
    return require_distinct(cases, lenient)


def _shortened(case: Case) -> Case:
    if len(os.fsencode(case.name)) <= _MAX_NAME_BYTES:
        return case
    start, tag = case.name, f"_{digest_of_text(case.name)[:10]}"
    while len(os.fsencode(start + tag)) > _MAX_NAME_BYTES:
        start = start[:-1]
    return replace(case, name=start + tag)


def _with_other_channels(first: Case, channels: int | None) -> list[Case]:
    (file,) = first.files
    stem, ending = first.name.removesuffix("_0000"), file.name[len(first.name) :]
    names = [f"{stem}_{index:04d}" for index in range(channels or 100)]
    cases = [replace(first, name=n, files=(file.with_name(n + ending),)) for n in names]
    return [case for case in cases if case.files[0].exists()]


def _split_channel(name: str, channels: Sequence[str]) -> tuple[str, int] | None:
    """The case's name and the channel's number, if the name ends in that of a channel."""
    for number, channel in sorted(enumerate(channels), key=lambda item: -len(item[1])):
        ending = r"[-_. ]".join(map(re.escape, re.split(r"[-_. ]", channel)))
        if match := re.fullmatch(rf"(?:(.*)[-_. ])?{ending}", name, re.IGNORECASE | re.DOTALL):
            return match[1] or "", number
    return None


def _with_named_channels(first: Case, channels: Sequence[str]) -> list[Case]:
    (file,) = first.files
    if not (own := _split_channel(first.name, channels)):
        return [first]
    beside = [f for f in sorted(file.parent.iterdir()) if ending_of(f) == ending_of(file)]
    splits = {f: _split_channel(stem_of(f), channels) for f in beside}
    return [Case(stem_of(f), (f,)) for f, split in splits.items() if split and split[0] == own[0]]


def group_named_channels(
    cases: list[Case], channels: Sequence[str], *, drop_others: bool = False
) -> list[Case]:
    """p1_t1 and p1_t2 as one case p1, if `channels` are t1 and t2.

    With `drop_others`, p1_flair is then left out. One channel's name only chooses among such files.
    """
    if len(channels) == 1 and not drop_others:
        return cases
    groups: dict[str, list[tuple[int, Case]]] = defaultdict(list)
    for case in cases:
        if split := _split_channel(case.name, channels):
            groups[split[0]].append((split[1], case))
    if len(channels) == 1:
        sharing = Counter(map(_before_last_word, cases))
        groups = {start: own for start, own in groups.items() if sharing[name_key(start)] > 1}
    elif not drop_others or all(len(own) == 1 for own in groups.values()):
        groups = {start: own for start, own in groups.items() if len(own) > 1}
    grouped = {case for own in groups.values() for _, case in own}
    others = [case for case in cases if case not in grouped]
    if drop_others:
        starts = set(map(name_key, groups))
        others = [case for case in others if _before_last_word(case) not in starts]
    return others + [_of_named_channels(start, own, channels) for start, own in groups.items()]


def _before_last_word(case: Case) -> str:
    return name_key(re.sub(r"[-_. ]?[^-_. ]*$", "", case.name))


def _of_named_channels(
    start: str, numbered: list[tuple[int, Case]], channels: Sequence[str]
) -> Case:
    parts = [case for _, case in sorted(numbered, key=lambda item: item[0])]
    # p1/p1_t1 is p1, and not p1_p1.
    name = re.sub(r"^(.+)_\1$", r"\1", start) or parts[0].path.parent.resolve().name
    case = Case.of_parts(name, parts, "channels")
    counts = Counter(number for number, _ in numbered)
    if odd := [channel for number, channel in enumerate(channels) if counts[number] != 1]:
        fault = (
            f"The case {name} needs one file for the channel {listing(odd)}, beside "
            f"{parts[0].path}. Add it, or move the second away."
        )
        return replace(case, fault=fault)
    return case


def group_channels(cases: list[Case], channels: int | None, lenient: bool = False) -> list[Case]:
    result = []
    numbered: dict[str, list[tuple[int, Case]]] = defaultdict(list)
    for case in require_distinct(cases, lenient):
        if (
            case.kind == "channels"
            and len(case.files) == 1
            and (match := CHANNEL_SUFFIX.fullmatch(case.name))
        ):
            numbered[match[1]].append((int(match[2]), case))
        else:
            result.append(case)

    for name, members in numbered.items():
        numbers, parts = [n for n, _ in members], [case for _, case in members]
        if numbers[0] != 0:
            result += parts
        elif channels is not None and numbers[-1] >= channels:
            note = (
                f"The files {name}_0000 to {name}_{numbers[-1]:04d} were read as separate cases, "
                f"as the model takes {channels} channel{'s' * (channels > 1)}."
            )
            result += [replace(case, notes=(note,)) for case in parts]
        else:
            missing = [f"{name}_{n:04d}" for n in range(numbers[-1]) if n not in numbers]
            fault = f"The case {name} lacks the channel {listing(missing)}. Add the file."
            joined = Case.of_parts(name, parts, "channels")
            result.append(replace(joined, fault=fault) if missing else joined)
    return result


def name_key(name: str) -> str:
    """Equal for names that macOS or Windows would take for the same file."""
    return unicodedata.normalize("NFC", name).casefold()


def require_distinct(cases: list[Case], lenient: bool = False) -> list[Case]:
    """The cases in natural order, if no two share a name. With `lenient`, those become one."""
    by_name: dict[str, list[Case]] = defaultdict(list)
    for case in cases:
        by_name[name_key(case.name)].append(case)
    distinct = []
    for first, *others in by_name.values():
        if others:
            fault = (
                f"{' and '.join(str(case.path) for case in (first, *others))} would be one case, "
                f"'{first.name}', and give the same output. Rename or move one."
            )
            if not lenient:
                raise DMTError(fault)
            first = replace(first, fault=fault)
        distinct.append(first)
    return sorted(distinct, key=lambda case: natural_key(case.name))
