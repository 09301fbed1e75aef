"""What `dmt-cli fit` found: the content of `dmt_decoding.json`, which bundles carry too."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from nnunet_dmt.decoding._decoding import Decoding, Parting
from nnunet_dmt.decoding._form import Form
from nnunet_dmt.decoding._risk import Signs

FIT_FILE = "dmt_decoding.json"

NamedScores = dict[str, float | None]


class ClassFit(BaseModel):
    """`decoding` is None for a class that is left alone. The rest is of the validation cases."""

    model_config = ConfigDict(extra="forbid")

    form: Form
    decoding: Decoding | None = None
    reason: str
    before: NamedScores = {}
    after: NamedScores = {}
    usual: Signs | None = None
    most_joins_per_voxel: float = 0
    most_edited_share: float = 0

    def summary(self) -> str:
        if self.decoding is None:
            return f"{self.form}, not edited. {self.reason}"
        method, common = self.decoding.method, ["threshold", "min_size"]
        choice = "gain" if self.decoding.least_chance is None else "least_chance"
        own = {"tubes": [choice, "loop_cost"], "sheets": ["wall"]}.get(method, [])
        settings = ", ".join(f"{key} {getattr(self.decoding, key):g}" for key in common + own)
        return f"{'filtered' if method == 'filter' else f'decoded as {method}'} ({settings})."


class CellFit(BaseModel):
    """The scores are of the validation cases, by default and as chosen."""

    model_config = ConfigDict(extra="forbid")

    parting: Parting
    before: NamedScores
    after: NamedScores

    def summary(self) -> str:
        return (
            f"regions merge from a chance of {self.parting.least_chance:g}. The VOI is then "
            f"{self.after['voi']:.3f}, and by default {self.before['voi']:.3f}."
        )


class FastCost(BaseModel):
    """By class, the validation cases' scores before any edit, with all passes and with `--fast`."""

    model_config = ConfigDict(extra="forbid")

    share_of_passes: float
    full: dict[str, NamedScores]
    fast: dict[str, NamedScores]

    def summaries(self) -> list[str]:
        lines = [f"--fast makes {self.share_of_passes:.0%} of one fold's passes."]
        for name, scores in self.full.items():
            changes = [
                f"{title} from {full:.3f} to {fast:.3f}"
                for key, title in (("dice", "Dice"), ("correct_routes", "routes"), ("voi", "VOI"))
                if (full := scores.get(key)) is not None
                and (fast := self.fast[name].get(key)) is not None
            ]
            lines += [f"{name}: --fast takes {', '.join(changes)}."] if changes else []
        return lines


class Fit(BaseModel):
    """`weights` has a digest of each fold's network, by which `export` tells a stale fit."""

    model_config = ConfigDict(extra="forbid")

    format: Literal[1, 2] = 2
    weights: dict[str, str]
    cases: int
    classes: dict[str, ClassFit]
    cells: CellFit | None = Field(None, exclude_if=lambda value: value is None)
    fast: FastCost | None = Field(None, exclude_if=lambda value: value is None)
    highest_risk: float = 1
    risk_auc: float | None = None
    notices: list[str] = []

    def summaries(self) -> list[str]:
        lines = [f"{name}: {own.summary()}" for name, own in self.classes.items()]
        lines += [f"cells: {self.cells.summary()}"] if self.cells else []
        return lines + (self.fast.summaries() if self.fast else [])

    def risk(self, signs: Mapping[str, Signs]) -> float | None:
        """That of the worst tube or sheet class; if there is none, of the worst class."""
        thin = [name for name, fit in self.classes.items() if fit.form != "blobs"]
        names = [name for name in thin or self.classes if name in signs]
        return max((signs[name].risk(self.classes[name].usual) for name in names), default=None)
