"""Whatever a release offered is still there. Additions are free."""

import json
from pathlib import Path

import pytest

from nnunet_dmt import Predictor, evaluate, predict_folder
from released import FILES, FILES_0_2, probes

RELEASED = json.loads((FILES / "interface.json").read_text())
RELEASED_0_2 = json.loads((FILES_0_2 / "interface.json").read_text())
READ_OPTIONS = dict.fromkeys(["channel", "axes", "spacing", "threshold", "nan"]) | {"stack": False}
# Each differs from its default and from the stored plans.
VARIABLES = {
    "DMT_EPSILON": ("0.07", 0.07),
    "DMT_BETA": ("4", 4),
    "DMT_OBJECTIVE": ("paper", "paper"),
    "DMT_STRUCTURES": ("walls", "walls"),
    "DMT_CLASSES": ("right,left", ["right", "left"]),
    "DMT_PIXEL_LOSS": ("ce", "ce"),
    "DMT_EXACT": ("true", True),
    "DMT_EPOCHS": ("11", 11),
    "DMT_WARMUP_EPOCHS": ("3", 3),
    "DMT_WARMUP_FRACTION": ("0.6", 0.6),
    "DMT_ITERATIONS_PER_EPOCH": ("13", 13),
    "DMT_LEARNING_RATE": ("0.02", 0.02),
    "DMT_FINETUNE_FROM": ("earlier.pth", "earlier.pth"),
    "DMT_THREADS": ("5", 5),
    "DMT_SAVE_EVERY": ("6", 6),
}
# The default is "auto", which is still full on a CPU, and half on a GPU, as in nnU-Net.
CHANGED_DEFAULTS = {
    "python": ["nnunet_dmt.Predictor: precision defaults to 'full'"],
    "commands": ["dmt-cli predict: --precision defaults to full"],
}


def lost(released, today):
    gone = [name for name in released if name not in today]
    return gone + [
        f"{name}: {fact}"
        for name, facts in released.items()
        for fact in facts
        if name in today and fact not in today[name]
    ]


@pytest.mark.parametrize(
    ("part", "describe"),
    [("python", probes.python_interface), ("commands", probes.command_interface)],
)
def test_every_released_call_is_still_valid(part, describe):
    facts, required = describe()
    assert lost(RELEASED[part], facts) == CHANGED_DEFAULTS[part]
    assert lost(RELEASED_0_2[part], facts) == []
    for release in (RELEASED, RELEASED_0_2):
        demanded = {name: required[name] for name in release[part]}
        assert lost(demanded, release["required"]) == [], "these are newly required"


def test_results_keep_their_keys_columns_and_attributes(stored):
    assert lost(RELEASED["outputs"], probes.output_interface()) == []


def test_edits_and_centrelines_keep_theirs(stored_0_2):
    assert lost(RELEASED_0_2["outputs"], probes.output_interface_0_2()) == []


def test_reading_options_are_taken_by_name(stored):
    predictor, case = Predictor("bundles/volume"), probes.CASES["volume"]
    assert predictor.predict_file(case, **READ_OPTIONS).labels.any()
    assert predict_folder(predictor, case, "one", **READ_OPTIONS).cases[0]["classes"]
    assert evaluate("predictions", "labels", **READ_OPTIONS)["summary"]["left"]["dice"] > 0


@pytest.mark.parametrize("trainer", probes.TRAINERS)
def test_each_trainer_is_found_and_heeds_each_variable(stored, monkeypatch, trainer):
    for name, (text, _) in VARIABLES.items():
        monkeypatch.setenv(name, text)
    released = json.loads((FILES / "observed.json").read_text())[trainer]["settings"]
    settings = probes.settings_of(probes.find_trainer(trainer, fold=2))
    heeded = {f"DMT_{name.upper()}": settings[name] for name in released}
    assert heeded == {name: value for name, (_, value) in VARIABLES.items()}


def test_the_other_variables(stored, run):
    run("dmt-cli", "predict", "plane.png", "-o", "new", env={"DMT_MODEL": "bundles/plane"})
    assert Path("new/plane.png").is_file()
    with probes.start("betti missing.png", {"DMT_DEBUG": 1}) as process:
        assert "Traceback" in process.communicate()[1]
    assert "${DMT_USER" in (Path(__file__).parents[2] / "compose.yaml").read_text()
