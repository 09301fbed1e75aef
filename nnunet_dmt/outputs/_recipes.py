"""Digests of all that, beside its input, decides a case's outputs."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.bundles import Bundle
from nnunet_dmt.images.formats import OUTPUT_FORMATS
from nnunet_dmt.inference import DecodingPlan
from nnunet_dmt.outputs._entries import Entry
from nnunet_dmt.outputs._folder import digest_of
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.quality import SPECK_SIZE

_OF_THE_NETWORK = (
    "folds",
    "mirror",
    "fast",
    "step_size",
    "backend",
    "device",
    "precision",
    "read_",
)
_OF_THE_EDITS = ("reconnect", "postprocess", "locked", "longest_bridges", "cells")


class Recipe:
    """Of a run. In each list the first digest is its own, and the others are as good.

    Attributes:
        settings: As the report states them.
        digests: Of everything.
        networks: Of what decides the `CaseResult` before its edits.
        labels: Of what decides the segmentation.
    """

    def __init__(self, bundle: Bundle, predictor: JSONObject, request: OutputRequest) -> None:
        self._bundle, self._has_ranges = bundle, bool(request.checks.expectations.classes)
        settings = predictor | request.settings
        plan = DecodingPlan().under(request.checks.rules)
        if "reconnect" in settings and (plan.locked or plan.longest_bridges):
            settings |= {"locked": sorted(plan.locked), "longest_bridges": plan.longest_bridges}
        self.settings, self._variants = settings, [settings]
        if settings.get("precision") == "float16":
            self._variants.append(settings | {"precision": "float32"})
        self.digests = list(map(self._digest, self._variants))

        def only(variant: JSONObject, keys: tuple[str, ...]) -> JSONObject:
            return {key: value for key, value in variant.items() if key.startswith(keys)}

        # A bundle that was only fitted again has the same network.
        model = bundle.manifest.model.model_dump_json(
            exclude={"decoding", "postprocessing", "cells"}
        )
        self.networks = [digest_of([model, only(each, _OF_THE_NETWORK)]) for each in self._variants]
        self.labels = digest_of(
            [bundle.fingerprint, only(settings, _OF_THE_NETWORK + _OF_THE_EDITS)]
        )

    def _digest(self, settings: JSONObject) -> str:
        # The version stays that of the first release for good, so that an upgrade redoes no case.
        settings = settings | {"version": "0.1.0"}
        speck_size = self._bundle.manifest.expectations.get("speck_size")
        return digest_of([self._bundle.fingerprint, speck_size, settings, self._has_ranges])

    def is_met_by(self, entry: Entry) -> bool:
        """A case with no stored result is not predicted again only to have fewer files."""
        return entry.recipe in self.digests or (
            entry.network is None and self._relatives.get(entry.recipe, False)
        )

    def has_network_of(self, entry: Entry) -> bool:
        return entry.network in self.networks if entry.network else entry.recipe in self._relatives

    @cached_property
    def _relatives(self) -> dict[str, bool]:
        """The recipes that ask other things of the same network, and if they ask for all of ours.

        Earlier releases kept one digest of everything, so only trying can tell.
        """
        extras, relatives = ("probabilities", "suspects", "centrelines"), {}
        choices = dict.fromkeys((*extras, "pictures"), (False, True))
        options = choices | {
            "output_format": (None, *OUTPUT_FORMATS),
            "connectivity": ("full", "face"),
        }
        for settings, values in product(self._with_other_edits(), product(*options.values())):
            other = settings | dict(zip(options, values, strict=True))
            has_all = settings in self._variants and all(
                other[key] == settings.get(key, False) or (key in extras and other[key])
                for key in options
            )
            other = {key: value for key, value in other.items() if key != "centrelines" or value}
            relatives[self._digest(other)] = has_all
        return relatives

    def _with_other_edits(self) -> Iterator[JSONObject]:
        """The settings as they were without rules, with or without reconnecting; ours come last."""
        speck_size = self._bundle.manifest.expectations.get("speck_size", SPECK_SIZE)
        model = self._bundle.manifest.model
        fitted = {name: decoding.model_dump() for name, decoding in model.decoding.items()}
        defaults = dict.fromkeys(model.classes, "defaults")
        choices: list[JSONObject] = [{}, {"reconnect": fitted}, {"reconnect": defaults}]
        for settings, edits in product(self._variants, choices):
            others = (
                "reconnect",
                "locked",
                "longest_bridges",
                "cells",
                "root",
                "mesh",
                "dicom_fields",
            )
            plain = {key: value for key, value in settings.items() if key not in others}
            yield plain | edits | {"speck_size": speck_size}
        yield from self._variants
