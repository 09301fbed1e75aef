"""Observations that are made alike of the release and of today's code, by public names alone.

An interface is a dictionary of sets of facts, so that additions leave the stored facts true.
"""

import csv
import inspect
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from importlib.metadata import entry_points
from itertools import permutations
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import torch
import typer

import dmt_export
import nnunet_dmt

DATASET = "Dataset001_Bars"
PREPROCESSED = Path("nnUNet_preprocessed", DATASET)
TRAINED = Path("nnUNet_results", DATASET, "nnUNetTrainerDMT__nnUNetPlans__3d_fullres")
TRAINERS = ("nnUNetTrainerDMT", "nnUNetTrainerDMTPaper")
TRAINERS_0_2 = (*TRAINERS, "nnUNetTrainerDMTNoMirroring")
# Bundle: the file that it predicts.
CASES = {"volume": "inputs/a.nii.gz", "plane": "plane.png", "cascade": "inputs/b.nii.gz"}
FITTED_CASES = {"vessels": "inputs/a.nii.gz", "faint": "inputs/c.tif", "membranes": "membranes.png"}
# Output folder: its input.
OUTPUTS = {"predictions": "inputs", "predictions_of_flat": "inputs/flat"}
EVALUATE = "evaluate predictions labels --baseline baseline --only-predicted"

_PREDICTION = "labels probabilities warnings timings"
_ATTRIBUTES = {
    "DMTLoss": "epsilon beta",
    "Predictor": "bundle device settings warnings",
    "Predictor.predict_array": _PREDICTION,
    "Predictor.predict_file": _PREDICTION,
    "export_bundle": "background channel_names channels classes fingerprint folds manifest path",
    "predict_folder": "report cases reused timings",
}


def cli(line, expect=0, **variables):
    with start(line, variables) as process:
        printed, errors = process.communicate(timeout=600)
    assert process.returncode == expect, printed[-3000:] + errors[-3000:]
    return printed


def start(line, variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("DMT_")}
    return subprocess.Popen(
        [Path(sys.executable).with_name("dmt-cli"), *line.split()],
        env=inherited | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def training_variables(folder):
    names = ("nnUNet_raw", "nnUNet_preprocessed", "nnUNet_results")
    lean = {"nnUNet_n_proc_DA": "0", "nnUNet_def_n_proc": "1"}
    return lean | {name: str(folder / name) for name in names}


def find_trainer(name=TRAINERS[0], fold=0, resume=False):
    """As `nnUNetv2_train` does."""
    from nnunetv2.run.run_training import get_trainer_from_args, maybe_load_checkpoint

    trainer = get_trainer_from_args(DATASET, "3d_fullres", fold, name, device=torch.device("cpu"))
    trainer.logger.plot_progress_png = lambda folder: None
    maybe_load_checkpoint(trainer, resume, False)
    if not trainer.was_initialized:
        trainer.initialize()
    return trainer


def settings_of(trainer):
    trainer.save_checkpoint("probe.pth")
    return torch.load("probe.pth", weights_only=False)["dmt"]["settings"]


def loss_of(trainer):
    """In its next epoch, on a fixed output: this shows the phase and every setting of the loss."""
    trainer.on_train_start()
    trainer.on_train_epoch_start()
    random = np.random.RandomState(0)  # Its stream is frozen across NumPy's versions.
    logits = torch.tensor(random.normal(0, 2, (2, 3, 8, 8, 8)), dtype=torch.float32)
    target = torch.tensor(random.randint(0, 3, (2, 1, 8, 8, 8)))
    levels = ([full, full[..., ::2, ::2, ::2]] for full in (logits.requires_grad_(), target))
    return trainer.loss(*levels).item()


def _callables():
    for package in (nnunet_dmt, dmt_export):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", (thing := getattr(package, name))
            for member in dir(thing) if inspect.isclass(thing) else ():
                inherited = hasattr(torch.nn.Module, member) and member != "forward"
                is_own = not member.startswith("_") and not inherited
                if is_own and inspect.isfunction(method := getattr(thing, member)):
                    yield f"{package.__name__}.{name}.{member}", method


def python_interface():
    """The facts, and what a caller cannot leave out."""
    facts, required = {}, {}
    for name, thing in _callables():
        facts[name], required[name] = set(), set()
        if inspect.isclass(thing):
            bases = (base for base in (ValueError, torch.nn.Module) if issubclass(thing, base))
            facts[name] |= {f"is a {base.__name__}" for base in bases}
            if issubclass(thing, Exception):
                continue
        for position, parameter in enumerate(inspect.signature(thing).parameters.values()):
            if parameter.kind is parameter.VAR_KEYWORD:
                continue  # These could as well be spelt out; a test passes each by name.
            facts[name].add(f"{parameter.name} is {parameter.kind.name}")
            if parameter.kind is not parameter.KEYWORD_ONLY:
                facts[name].add(f"{parameter.name} is at {position}")
            if parameter.default is not parameter.empty:
                facts[name].add(f"{parameter.name} defaults to {parameter.default!r}")
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                required[name].add(parameter.name)
    return facts, required


def _parser():
    """Caught as the installed command starts it, wherever it is defined."""
    (script,) = entry_points(group="console_scripts", name="dmt-cli")
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as start:
        script.load()()
    return typer.main.get_command(start.call_args.args[0])


def command_interface():
    """The facts, and what a user cannot leave out."""
    root, facts, required = _parser(), {}, {}
    commands = {"dmt-cli": root} | {f"dmt-cli {name}": c for name, c in root.commands.items()}
    for name, command in commands.items():
        facts[name], required[name] = set(), set()
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            spellings = parameter.opts
            if parameter in arguments:
                spellings = [f"argument {arguments.index(parameter)}"]
            facts[name] |= {f"{flag} {fact}" for flag in spellings for fact in _traits(parameter)}
            facts[name] |= {f"{a} is {b}" for a, b in permutations(spellings, 2) if a < b}
            facts[name] |= {f"{a} undoes {b}" for a in parameter.secondary_opts for b in spellings}
            required[name] |= set(spellings if parameter.required else ())
    facts["dmt-cli"] |= {f"{flag} helps" for flag in root.context_settings["help_option_names"]}
    return facts, required


def _traits(parameter):
    yield "is a switch" if getattr(parameter, "is_flag", False) else "takes a value"
    if parameter.multiple or parameter.nargs == -1:
        yield "may be repeated"
    if not parameter.required:
        yield f"defaults to {getattr(parameter.default, 'value', parameter.default)}"
    listed = parameter.metavar.split("|") if "|" in (parameter.metavar or "") else ()
    kind = getattr(parameter, "type_descriptor", None) or parameter.type  # By Typer's version.
    for choice in getattr(kind, "choices", None) or listed:
        yield f"accepts {getattr(choice, 'value', choice)}"


def keys_of(content, prefix=""):
    if isinstance(content, Mapping):
        below = (keys_of(value, f"{prefix}.{key}") for key, value in content.items())
        return {f"{prefix}.{key}" for key in content}.union(*below)
    if isinstance(content, list | tuple):
        return set().union(*(keys_of(item, f"{prefix}[]") for item in content))
    return set()


def _watched_events():
    """Of a hot folder that does one case, loses its input and is stopped."""
    Path("hot").mkdir()
    Path("hot/a.nii.gz").write_bytes(Path(CASES["volume"]).read_bytes())
    events = []
    with start("predict hot -m bundles/volume -o cold --watch --settle 0 --log-json", {}) as watch:
        deadline = threading.Timer(300, watch.kill)
        deadline.start()
        try:
            for line in watch.stdout:
                events.append(json.loads(line))
                if events[-1]["event"] == "case":
                    Path("hot").rename("lost")
                elif events[-1]["event"] == "problem":
                    watch.send_signal(signal.SIGTERM)
        finally:
            deadline.cancel()
            watch.kill()
    return events


def output_interface():
    """Keys, columns and attributes of fresh results. It works in a copy of the release's files."""
    noise = np.random.RandomState(0).uniform(40, 200, (24, 24, 24))  # It is sure to have suspects.
    nibabel.save(nibabel.Nifti1Image(noise, np.eye(4)), "inputs/noise.nii.gz")
    log = cli("predict inputs -m bundles/volume -o fresh --log-json --channel 0", expect=1)
    printed = {
        "evaluate --json": cli(f"{EVALUATE} -o fresh --json"),
        "betti --json": cli("betti labels/a.nii.gz --json"),
    }
    facts = {name: keys_of(json.loads(text)) for name, text in printed.items()}
    for name in ("report", "evaluation"):
        facts[f"{name}.json"] = keys_of(json.loads(Path(f"fresh/{name}.json").read_text("utf-8")))
        with Path(f"fresh/{name}.csv").open(encoding="utf-8-sig") as table:
            facts[f"{name}.csv"] = set(next(csv.reader(table)))
    for event in [*map(json.loads, log.splitlines()), *_watched_events()]:
        facts.setdefault(f"--log-json {event['event']}", set()).update(keys_of(event))

    predictor = nnunet_dmt.Predictor("bundles/volume")
    results = {
        "DMTLoss": nnunet_dmt.DMTLoss(),
        "Predictor": predictor,
        "Predictor.predict_array": predictor.predict_array(np.indices((8, 8, 8))[0], (2, 1, 1)),
        "Predictor.predict_file": predictor.predict_file(CASES["volume"]),
        "export_bundle": dmt_export.export_bundle(TRAINED, "exported", folds=[0]),
        "predict_folder": nnunet_dmt.predict_folder(predictor, "inputs", "fresh_from_python"),
    }
    for name, result in results.items():
        found = {a: getattr(result, a) for a in _ATTRIBUTES[name].split() if hasattr(result, a)}
        facts[f"result of {name}"] = keys_of(found)
    facts["result of evaluate"] = keys_of(nnunet_dmt.evaluate("predictions", "labels"))
    manifest = json.loads(Path("exported/manifest.json").read_text("utf-8"))
    facts["manifest.json"] = keys_of(manifest)
    return facts


def output_interface_0_2():
    """What release 0.2.0 added to that. It works in a copy of that release's files."""
    cli("predict inputs -m bundles/vessels -o fresh --centrelines")
    cli("evaluate fresh labels --baseline fresh/unedited -o fresh")
    cli("centrelines labels -o traced")
    facts = {"files": {path.as_posix() for name in ("fresh", "traced") for path in _visible(name)}}
    for name in ("fresh/report.json", "fresh/evaluation.json", "fresh/suspects/a.mrk.json"):
        facts[name] = keys_of(json.loads(Path(name).read_text("utf-8")))
    for name in ("report", "evaluation", "branches", "centrelines/a", "../traced/branches"):
        with Path(f"fresh/{name}.csv").open(encoding="utf-8-sig") as table:
            header = next(csv.reader(table))
        # Programs read the table of branches by position too.
        is_fixed = name not in ("report", "evaluation")
        facts[f"{name}.csv"] = {f"{c} at {n}" if is_fixed else c for n, c in enumerate(header)}
    manifest = dmt_export.export_bundle("fitted/vessels", "exported").path / "manifest.json"
    facts["manifest.json"] = keys_of(json.loads(manifest.read_text("utf-8")))

    likelihood = np.pad(np.full((3, 60), 0.9), 3)
    likelihood[3:6, 30:33] = 0.2
    mended = nnunet_dmt.reconnect(likelihood)
    prediction = nnunet_dmt.Predictor("bundles/vessels").predict_file(FITTED_CASES["vessels"])
    graph = nnunet_dmt.centrelines(mended.mask)
    results = {
        "reconnect": mended,
        "an edit": mended.edits[0],
        "a prediction": prediction,
        "a prediction's edit": prediction.edits["vein"][0],
        "centrelines": graph,
        "a branch": graph.branches[0],
        "connectivity_scores": nnunet_dmt.connectivity_scores(likelihood > 0.5, mended.mask),
    }
    for name, result in results.items():
        facts[f"result of {name}"] = {
            f"{key} is {type(getattr(result, key)).__name__}"
            for key in dir(result)
            if not key.startswith("_")
        }
    return facts


def _visible(folder):
    return [path for path in Path(folder).rglob("*") if ".dmt" not in path.parts]
