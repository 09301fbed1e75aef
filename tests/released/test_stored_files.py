"""What users stored with release 0.1.0 opens, resumes and predicts as it did."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from dmt_export import export_bundle
from nnunet_dmt import Predictor, predict_folder
from released import FILES, assert_holds, probes, read
from released.probes import CASES, OUTPUTS, TRAINED, cli

pytestmark = pytest.mark.usefixtures("stored")


OBSERVED = read(FILES / "observed.json")


def assert_predicts_the_same(bundle, name):
    released, predictor = np.load("predicted.npz"), Predictor(bundle)
    labels = predictor.predict_file(CASES[name]).labels
    assert_array_equal(labels, released[f"{name}_labels"], strict=True)
    probabilities = predictor.predict_file(CASES[name], probabilities=True).probabilities
    assert_allclose(probabilities, released[f"{name}_probabilities"], atol=1e-3)


def segmentations(folder):
    files = {path.name: np.asarray(nibabel.load(path).dataobj) for path in folder.glob("*.nii.gz")}
    return files | {path.name: frames_by_place(path) for path in folder.glob("*.dcm")}


def frames_by_place(path):
    seg = pydicom.dcmread(path)
    return {
        (
            frame.SegmentIdentificationSequence[0].ReferencedSegmentNumber,
            *map(float, frame.PlanePositionSequence[0].ImagePositionPatient),
        ): pixels
        for frame, pixels in zip(seg.PerFrameFunctionalGroupsSequence, seg.pixel_array, strict=True)
    }


@pytest.mark.parametrize("name", CASES)
def test_a_bundle_predicts_the_same(name):
    assert_predicts_the_same(f"bundles/{name}", name)


def test_a_trained_folder_exports_and_predicts_the_same():
    assert_predicts_the_same(export_bundle(TRAINED, "again").path, "volume")


@pytest.mark.parametrize("name", probes.TRAINERS)
def test_the_plans_give_the_same_settings_and_loss(name):
    trainer = probes.find_trainer(name, fold=2)
    assert_holds(probes.settings_of(trainer), OBSERVED[name]["settings"])
    assert_holds(probes.loss_of(trainer), OBSERVED[name]["loss"])


@pytest.mark.parametrize(("fold", "name"), [(0, "final"), (1, "latest")])
def test_a_checkpoint_resumes_with_its_weights_settings_and_loss(fold, name):
    released = torch.load(TRAINED / f"fold_{fold}/checkpoint_{name}.pth", weights_only=False)
    trainer = probes.find_trainer(fold=fold, resume=True)
    assert trainer.current_epoch == released["current_epoch"]
    torch.testing.assert_close(trainer.network.state_dict(), released["network_weights"])
    assert_holds(probes.settings_of(trainer), released["dmt"]["settings"])
    assert_holds(probes.loss_of(trainer), OBSERVED[f"fold_{fold}"]["loss"])


def test_a_training_stopped_in_its_warm_up_is_finished(run, stored):
    fold = TRAINED / "fold_1"
    before = torch.load(fold / "checkpoint_latest.pth", weights_only=False)["dmt"]
    line = f"1 3d_fullres 1 -tr {probes.TRAINERS[0]} --c -device cpu"
    variables = probes.training_variables(stored) | {"OMP_NUM_THREADS": 1}
    run("nnUNetv2_train", *line.split(), env=variables)
    after = torch.load(fold / "checkpoint_final.pth", weights_only=False)["dmt"]
    assert [epoch["term"] > 0 for epoch in after["history"]] == [False, False, True]
    assert_holds(after["history"][:1], before["history"])
    assert_holds(after["settings"], before["settings"], but={"beta"})
    assert before["settings"]["beta"] is None
    assert after["settings"]["beta"] > 0
    assert (fold / "checkpoint_warmup.pth").is_file()


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_output_folder_is_resumed(output):
    released = read(FILES / output / "report.json")
    finished = [case for case in released["cases"] if case["status"] != "failed"]
    result = predict_folder(Predictor("bundles/volume"), OUTPUTS[output], output)
    assert result.reused == len(finished)
    np.testing.assert_equal(segmentations(Path(output)), segmentations(FILES / output))
    today = read(f"{output}/report.json")
    assert_holds(today, released, but={"bundle", "version", "timings", "reasons", "notices"})
    pictures = [(f / output / "report.html").read_text("utf-8") for f in (Path(), FILES)]
    assert pictures[0].count("data:image") >= pictures[1].count("data:image") > 0


def test_the_same_command_gives_the_same_output_folder():
    cli("predict inputs -m bundles/volume -o new", expect=1)
    released = segmentations(FILES / "predictions")
    assert len(released) == 5
    np.testing.assert_equal(segmentations(Path("new")), released)
    cases = [read(f"{folder}/report.json")["cases"] for folder in ("new", "predictions")]
    # Suspects are now edits that were not made, and so other places.
    assert_holds(*cases, but={"timings", "reasons", "warnings", "suspects"})


def test_stored_predictions_get_the_stored_evaluation():
    """The classes' names come from the release's report.json."""
    released = read("evaluation/evaluation.json")
    cli(f"{probes.EVALUATE} -o evaluation")
    assert list(released["summary"]) == ["left", "right"]
    today = read("evaluation/evaluation.json")
    # The release's thinning erased these labels, bars of even width, so its clDice was wrong. And
    # they part no regions, so it gave an empty prediction a perfect adapted Rand and VOI.
    corrected = {"cldice", "adapted_rand", "voi"}
    assert today["summary"]["left"]["voi"] is None
    for report in (today, released):
        rows = report["comparison"]["differences"]
        rows[:] = [row for row in rows if row["score"] not in corrected]
    # The rows of scores that were added since come after the release's.
    del today["comparison"]["differences"][len(released["comparison"]["differences"]) :]
    assert_holds(today, released, but={"version", "notices", *corrected})


@pytest.mark.parametrize("rules", ["rules.toml", "rules.json"])
def test_rules_give_the_same_verdicts(rules):
    result = predict_folder(Predictor("bundles/volume"), "inputs", "predictions", rules=rules)
    verdicts = {case["case"]: [case["status"], len(case["reasons"])] for case in result.cases}
    assert verdicts == OBSERVED[rules]
