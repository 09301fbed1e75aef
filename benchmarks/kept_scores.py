"""The scores behind docs/results.md: one file a set in benchmarks/scores, and one line a run.

Each file carries a digest of the code that made it, and counts as empty once that code changes.
"""

import ast
import json
from functools import cache
from hashlib import sha256
from pathlib import Path

from filelock import FileLock

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt._support.documents import read_document
from places import ROOT

FOLDER = Path(__file__).with_name("scores")
LOCKS = Path(__file__).with_name("runs") / "locks"
TRAINING = (
    "nnunet_dmt/morse/_[a-z]*.py",
    "nnunet_dmt/training/loss/_[a-z]*.py",
    "nnunet_dmt/training/planning/_planning.py",
    "nnunet_dmt/training/trainer/_trainer.py",
    "nnunet_dmt/training/trainer/_hooks.py",
    "nnunet_dmt/training/tuning/_branches.py",
    *(f"benchmarks/{n}.py" for n in ("branches", "derived_sets", "labelled_sets")),
    *(f"benchmarks/{n}.py" for n in ("quick_networks", "rivals")),
)
SCORING = (
    "nnunet_dmt/decoding/_[a-z]*.py",
    "nnunet_dmt/metrics/_[a-z]*.py",
    "nnunet_dmt/quality/_parting.py",
    "nnunet_dmt/quality/_selection.py",
    *(f"benchmarks/{n}.py" for n in ("loss_runs", "paper_scores", "whole_cases")),
)


@cache
def code_digest(patterns=TRAINING + SCORING, root=ROOT) -> str:
    """Comments, docstrings and layout do not count."""
    digest = sha256()
    for pattern in patterns:
        if not (files := sorted(root.glob(pattern))):
            raise FileNotFoundError(f"{pattern} is gone. Correct the lists in {__file__}.")
        for file in files:
            tree = ast.parse(file.read_bytes())
            for node in ast.walk(tree):
                if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                    node.value = ast.Constant(None)
            digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:12]


def kept(name: str) -> dict:
    path = FOLDER / f"{name}.json"
    scores = read_document(path) if path.exists() else {}
    return scores if scores.get("code") == code_digest() else {"code": code_digest()}


def remembered(name: str, key: str, compute):
    """Workers that need the same result wait for the one that computes it."""
    with FileLock(LOCKS / name / key.replace(":", "")):
        if key not in kept(name):
            value = json.loads(json.dumps(compute()), parse_float=_rounded)
            with FileLock(LOCKS / f"{name}.lock"):
                _write(name, kept(name) | {key: value})
        return kept(name)[key]


def forget(name: str, keys) -> None:
    with FileLock(LOCKS / f"{name}.lock"):
        _write(name, {key: value for key, value in kept(name).items() if key not in keys})


def _write(name: str, scores: dict) -> None:
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(scores.items()))
    FOLDER.mkdir(exist_ok=True)
    write_text(FOLDER / f"{name}.json", f"{{\n{lines}\n}}\n")


def _rounded(digits: str) -> float:
    return float(f"{float(digits):.5g}")
