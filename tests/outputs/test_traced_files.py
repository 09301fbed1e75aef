"""`dmt-cli centrelines` publishes by the same rules as `predict`."""

import csv

import numpy as np
import pytest

from image_files import save_nifti
from nnunet_dmt import DMTError, Predictor, predict_folder
from nnunet_dmt.cases import find_cases
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.outputs import LabelTracing, OutputFolder
from released import FILES_0_2, copy_files


def trace(labels, output, classes=None, overwrite=False):
    """All that the user is told, and the case, class and length of the table's rows."""
    tracing = LabelTracing(labels, OutputFolder(output, overwrite), classes, ReadOptions())
    notes = [note for case in tracing.cases for note in tracing.trace(case).notes]
    told = " ".join(notes + tracing.write_tables())
    rows = csv.DictReader((output / "branches.csv").read_text().splitlines())
    return told, [(r["case"], r["class"], round(float(r["length"]))) for r in rows if "case" in r]


def bars(*lengths):
    """One for each class."""
    labels = np.zeros((7, 6 * len(lengths) + 1, 50), np.uint8)
    for index, length in enumerate(lengths):
        labels[2:5, 6 * index + 2 : 6 * index + 5, 2 : 2 + length] = index + 1
    return labels


@pytest.fixture
def label(tmp_path):
    return save_nifti(tmp_path / "first/a.nii", bars(20, 30), np.eye(4))


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


ROWS = [("a", "1", 20), ("a", "2", 30)]


def test_runs_into_one_folder_add_up(label, output, tmp_path):
    save_nifti(second := tmp_path / "second/b.nii", bars(40), np.eye(4))
    assert trace(label, output) == ("", ROWS)
    for _ in range(2):
        assert trace(second, output) == ("", [*ROWS, ("b", "foreground", 40)])
    earlier = (output / "centrelines/b.swc").read_bytes()

    save_nifti(second, bars(25), np.eye(4))
    told, both = trace(second, output)
    assert ("outdated" in told, both) == (True, [*ROWS, ("b", "foreground", 25)])
    assert [path.read_bytes() for path in output.glob(".dmt/outdated/*/*/b.swc")] == [earlier]

    second.write_text("no image")
    told, kept = trace(second, output)
    assert ("keeps an earlier run's rows" in told, kept) == (True, both)
    (output / "centrelines/b.csv").unlink()
    (output / "centrelines/notes.csv").write_text("name,age\nx,1\n")
    told, rows = trace(label, output)
    assert ("notes.csv is no table of branches" in told, rows) == (True, ROWS)


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize("name", ["branches.csv", "centrelines/a.swc", "centrelines/a.png"])
def test_a_users_file_is_kept_and_named_until_overwrite(label, output, name, is_edited):
    (output / "centrelines").mkdir(parents=True)
    if is_edited:
        trace(label, output)
    (output / name).write_text("mine")
    for _ in range(2):
        assert name in trace(label, output)[0]
        assert (output / name).read_text() == "mine"
    assert trace(label, output, overwrite=True) == ("", ROWS)
    assert (output / name).read_bytes() != b"mine"


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize("has_entry", [False, True])
def test_a_table_that_has_gained_a_column_keeps_its_case(label, output, separator, has_entry):
    trace(label, output)
    table = output / "centrelines/a.csv"
    lines = [f"note,{line}" for line in table.read_text().splitlines()]
    text = "\n".join(lines).replace(",", separator)
    table.write_text(text.replace(".", ",") if separator == ";" else text, "utf-8-sig")
    for copy in () if has_entry else output.glob(".dmt/traced/*.*[ns]"):
        copy.unlink() if copy.suffix != ".digests" else None
    other = save_nifti(label.with_name("b.nii"), bars(40), np.eye(4))
    told, rows = trace(other, output)
    assert rows == [*ROWS, ("b", "foreground", 40)]
    assert told == "" if has_entry else "not in measurements.csv" in told


def test_a_copy_of_a_table_does_not_count_twice(label, output):
    trace(label, output)
    (output / "centrelines/a_backup.csv").write_bytes((output / "centrelines/a.csv").read_bytes())
    assert trace(label, output) == ("", ROWS)


def test_a_folder_of_release_0_2_is_taken_over_and_loses_no_edit(tmp_path):
    output = copy_files(tmp_path, FILES_0_2) / "measured"
    for picture in output.glob("centrelines/*.png"):
        picture.touch()  # Git keeps no dates.
    released = (output / "branches.csv").read_text().splitlines()
    (output / "centrelines/a.swc").write_text("edited")
    told, rows = trace(tmp_path / "labels", output, {"vein": 1})
    assert ("a.swc" in told, "branches.csv" in told) == (True, False)
    assert (output / "centrelines/a.swc").read_text() == "edited"
    assert {case for case, _, _ in rows} == {"a", "b"}
    assert (output / "branches.csv").read_text().startswith(f"{released[0]},unit,")


def test_corrected_predictions_are_measured_in_their_own_folder(tmp_path):
    output = copy_files(tmp_path, FILES_0_2) / "predictions"
    before = (output / "centrelines/b.vtp").read_bytes()
    _, rows = trace(output / "b.nii.gz", output)
    assert (output / "centrelines/b.vtp").read_bytes() != before
    assert [path.read_bytes() for path in output.glob(".dmt/outdated/*/*/b.vtp")] == [before]
    assert {case for case, _, _ in rows} == {"a", "b", "c"}
    predict_folder(Predictor(tmp_path / "bundles/vessels"), tmp_path / "inputs", output)
    assert (output / "branches.csv").exists()


def test_results_beside_the_labels_are_not_taken_for_labels_or_predictions(label, tmp_path):
    assert trace(label.parent, label.parent) == trace(label.parent, label.parent)
    assert "first_a" in [case.name for case in find_cases(tmp_path)]


def test_a_picture_never_replaces_an_input(label, output):
    trace(label, output)
    with pytest.raises(DMTError, match="would overwrite the input"):
        trace(output / "centrelines/a.png", output)
