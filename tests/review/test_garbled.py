"""Garbled rules, decisions and logs are used, or refused by name."""

import json

import numpy as np
import pytest

from garbling import garbled, require_used_or_refused
from nnunet_dmt.quality._rules import read_rules
from nnunet_dmt.review import Desk, apply_decisions
from reviewed_cases import IN_GAP, id_near


def fuzz(path, use):
    sound, random = path.read_bytes(), np.random.default_rng(0)
    use()
    require_used_or_refused(path, lambda: path.write_bytes(garbled(sound, random)), use, trials=50)
    path.write_bytes(sound)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rules.toml", "speck_size = 3\n[classes.vessel]\nloops = [0, 2]\nvoids = {max = 3}\n"),
        ("rules.json", '{"classes": {"vessel": {"loops": [0, 2], "longest_bridge": 4.0}}}'),
    ],
)
def test_rules(tmp_path, name, text):
    (file := tmp_path / name).write_text(text)
    fuzz(file, lambda: read_rules(file, ["vessel"]))


def test_decisions_and_their_log(before, tmp_path, out):
    desk, file = Desk(out), tmp_path / "decisions.json"
    file.write_text(json.dumps({"a": {id_near(before, IN_GAP): "reject"}}))
    fuzz(file, lambda: apply_decisions(desk, file, "Reader"))
    fuzz(next(out.glob(".dmt/*.review/steps.json")), desk.standings)
