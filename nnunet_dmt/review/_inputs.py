"""Finding the input of a result again, by its content."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.bundles import options_for
from nnunet_dmt.cases import Case, find_contents, read_case
from nnunet_dmt.images import Image
from nnunet_dmt.outputs import Entry, Fingerprint, Setup, input_stamp


class Inputs:
    """`images` is where the user says that they lie now."""

    def __init__(self, setup: Setup, output: Path, images: Path | None) -> None:
        if images and not images.exists():
            raise DMTError(f"{images} does not exist. Check --images.")
        self._setup, self._output, self._images = setup, output, images
        self._listed: dict[Path, list[Case]] = {}

    def find(self, entry: Entry) -> tuple[Case, Fingerprint]:
        """The case has the result's name."""
        has_changed, first = False, Path(entry.record.input or "").name
        for is_fresh in (False, True):
            for cases in self._places(entry, is_fresh):
                named = [case for case in cases if case.files[0].name == first]
                alike = [case for case in cases if _is_alike(case, entry)]
                for case in (*alike, *(case for case in named if case not in alike)):
                    with suppress(OSError, DMTError):
                        if (inputs := Fingerprint.of(case)).whole == entry.inputs:
                            return replace(case, name=entry.record.case), inputs
                has_changed |= bool(named)
        where = self._images or Path(entry.input_folder or "") / first
        cause = f"differs from what is now in {where}" if has_changed else f"is not in {where}"
        raise DMTError(
            f"The image that {entry.record.case} was predicted from {cause}. If it has moved, give "
            "its folder with --images."
        )

    def read(self, case: Case) -> Image:
        bundle, options = self._setup.bundle, self._setup.request.options
        return read_case(case, options_for(bundle.manifest.model, case, options), bundle.channels)

    def _places(self, entry: Entry, is_fresh: bool) -> Iterator[list[Case]]:
        """Its own folder comes before the whole input, which may take long to list."""
        places = (
            [self._images]
            if self._images
            else [Path(entry.input_folder or "."), self._setup.source]
        )
        for place in places:
            if is_fresh or place not in self._listed:
                self._listed[place] = []
                with suppress(OSError, DMTError):
                    channels, options = (
                        self._setup.bundle.channel_names,
                        self._setup.request.options,
                    )
                    self._listed[place] = find_contents(
                        place, channels, options, exclude=self._output
                    ).cases
            yield self._listed[place]


def _is_alike(case: Case, entry: Entry) -> bool:
    is_same_series = bool(case.instances) and set(case.instances) == set(entry.instances)
    return is_same_series or case.name == entry.record.case or input_stamp(case) == entry.stamp
