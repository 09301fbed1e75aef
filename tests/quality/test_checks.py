import nibabel as nib
import numpy as np
import pytest

from nnunet_dmt import DMTError
from nnunet_dmt.decoding import ClassFit, Fit, Signs
from nnunet_dmt.images import Image
from nnunet_dmt.quality import (
    Checks,
    Expectations,
    Rules,
    measure_expectations,
    model_notices,
    read_rules,
)
from nnunet_dmt.reports import PredictedCase

CLASSES = {"airway": (1,)}


def bars(count, specks=0):
    labels = np.zeros((6, 44, 12), np.uint8)
    labels[1:3, 0 : 2 * count : 2, 1:11] = 1
    labels[5, 0 : 2 * specks : 2, 0] = 1
    return labels


def verdict(checks, labels, spacing=(1, 1, 1), intensities=None):
    array = 100.0 * labels if intensities is None else intensities
    measured = dict(checks.measure(Image(array[None], spacing=spacing), labels))
    return checks.judge(PredictedCase(case="a", output="a.nii", **measured)).as_json()


@pytest.fixture
def learn(tmp_path):
    def expectations(labels, validation=(), **options):
        files = []
        for source, volumes in (("label", labels), ("validation", validation)):
            files.append([tmp_path / f"{source}{n}.nii" for n in range(len(volumes))])
            for file, volume in zip(files[-1], volumes, strict=True):
                nib.save(nib.Nifti1Image(volume.T, np.diag([0.5, 0.5, 2, 1])), file)
        return Expectations.model_validate(measure_expectations(*files, CLASSES, **options))

    return expectations


@pytest.fixture
def rules(tmp_path):
    def read(text, name="rules.toml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return read_rules(tmp_path / name, CLASSES)

    return read


def test_ranges_come_from_labels_and_validation(learn):
    expectations = learn([bars(2, specks=5), bars(4)], [bars(6)])
    ranges = expectations.classes["airway"]["full"]
    assert (ranges.labels.min, ranges.labels.max) == ([2, 0, 0], [4, 0, 0])
    checks = Checks(CLASSES, expectations)
    statuses = [verdict(checks, bars(count))["status"] for count in (1, 7, 8)]
    assert statuses == ["ok", "ok", "flagged"]
    assert verdict(checks, bars(8, specks=3))["reasons"] == [
        "airway has 8 components (11 with specks); "
        "the training labels had 2 to 4 and validation had 6."
    ]


def test_a_rare_lapse_in_validation_does_not_excuse_a_break(learn):
    mostly_right = Checks(CLASSES, learn([bars(1)] * 3, [bars(1), bars(1), bars(3)]))
    mostly_broken = Checks(CLASSES, learn([bars(1)] * 3, [bars(1), bars(3), bars(3)]))
    assert verdict(mostly_right, bars(2))["status"] == "flagged"
    assert verdict(mostly_right, bars(1, specks=4))["status"] == "ok"
    assert verdict(mostly_broken, bars(2))["status"] == "ok"


def test_partial_labels_teach_nothing(learn):
    partial = bars(5)
    partial[0] = 2
    assert not learn([partial], ignore_label=2).classes


def test_without_expectations_nothing_is_checked():
    record = verdict(Checks(CLASSES), bars(9))
    assert (record["status"], record["topology_checked"]) == ("ok", False)


def test_rules_override_only_what_they_name(learn, rules):
    expectations = learn([bars(1)])
    ring = bars(2)
    ring[1:3, 1, [1, 10]] = 1
    ring[1:3, 10, 1:11] = 1
    checks = Checks(CLASSES, expectations, rules("[classes.airway]\ncomponents = {max = 2}"))
    assert verdict(checks, ring)["reasons"] == ["airway has 1 loop; the training labels had 0."]
    assert verdict(checks, bars(3))["reasons"] == [
        "airway has 3 components; the rules ask for 0 to 2."
    ]
    text = '{"classes": {"airway": {"components": "any", "loops": [0, 1]}}}'
    lenient = Checks(CLASSES, expectations, rules(text, "rules.json", "utf-16"))
    assert verdict(lenient, ring)["status"] == "ok"


def test_learnt_ranges_keep_their_own_speck_size(learn, rules):
    expectations, specked = learn([bars(1)]), bars(1, specks=2)
    raw = verdict(Checks(CLASSES, expectations, rules("speck_size = 0")), specked)
    assert (raw["status"], raw["classes"]["airway"]["betti_without_specks"]) == ("ok", [3, 0, 0])
    strict = rules("speck_size = 0\nclasses.airway.components = 1")
    assert verdict(Checks(CLASSES, expectations, strict), specked)["status"] == "flagged"


@pytest.mark.parametrize(("count", "is_far"), [(1, False), (2, True)])
def test_the_model_is_compared_with_its_labels_at_their_speck_size(learn, count, is_far):
    checks = Checks(CLASSES, learn([bars(1)]), Rules(speck_size=0))
    cases = [PredictedCase(**verdict(checks, bars(count, specks=2)))] * 3
    assert bool([*model_notices(cases, checks.expectations, "full", None)]) == is_far


def test_the_worst_validation_case_is_not_flagged_for_its_risk():
    usual = Signs(doubt=0.1, apart=0.1, share=0.1)
    classes = {"airway": ClassFit(form="tubes", reason="", usual=usual)}
    record = PredictedCase(**verdict(Checks(CLASSES), bars(1)))
    for doubt in np.linspace(0.2, 0.3, 9):
        signs = usual.model_copy(update={"doubt": doubt})
        fit = Fit(weights={}, cases=9, classes=classes, highest_risk=signs.risk(usual))
        for factor, status in ((1, "ok"), (1.1, "flagged")):
            record.signs = {"airway": signs.model_copy(update={"doubt": factor * doubt})}
            assert Checks(CLASSES, fit=fit).judge(record).status == status


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("classes.airway.component = 1", "unknown key 'classes.airway.component'"),
        ("classes.liver.components = 1", "'liver'.*airway"),
        ("classes.airway.loops = [3, 1]", "write a count"),
        ("classes.airway.loops = true", "write a count"),
        ("classes.airway = {loops = 0, holes = 1}", "keep one"),
        ("format = 2", "format"),
    ],
)
def test_faulty_rules_are_named(rules, text, cause):
    with pytest.raises(DMTError, match=cause):
        rules(text)


def test_an_empty_prediction_is_flagged_unless_allowed(learn):
    expectations = learn([bars(1)])
    assert verdict(Checks(CLASSES, expectations), bars(0))["reasons"] == [
        "The prediction is empty."
    ]
    assert not verdict(Checks(CLASSES, expectations, Rules(allow_empty=True)), bars(0))["reasons"]


def test_spacing_far_from_the_training_data(learn):
    for checks in (
        Checks(CLASSES, learn([bars(1)])),
        Checks(CLASSES, median_spacing=(2, 0.5, 0.5)),
    ):
        assert verdict(checks, bars(1), (0.6, 0.6, 3))["status"] == "ok"
        assert "spacing" in verdict(checks, bars(1), (10, 0.5, 0.5))["reasons"][0]


@pytest.mark.parametrize(
    ("scale", "offset", "status"),
    [(100, 0, "ok"), (1100, -1000, "ok"), (1100, 24, "flagged"), (1, 0, "flagged")],
)
def test_intensities_far_from_the_training_data(scale, offset, status):
    checks = Checks(CLASSES, intensities=[{"percentile_00_5": -50, "percentile_99_5": 300}])
    labels = bars(1)
    assert verdict(checks, labels, intensities=labels * float(scale) + offset)["status"] == status
