import itertools
import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from nibabel.orientations import apply_orientation
from PIL import Image as Picture

from dmt_export import export_bundle
from nnunet_dmt import DMTError, Predictor
from nnunet_dmt.cases import read_image, read_labels
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.decoding import Parting
from nnunet_dmt.images import Image
from nnunet_dmt.inference import DecodingPlan, _budget
from nnunet_dmt.inference.window import SlidingWindow
from tiny_models import blobs, tiny_bundle, write_model

VOLUME = blobs((14, 20, 25))
ORIENTATIONS = [
    np.column_stack([order, signs])
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.fixture(scope="module")
def predictor(volume_bundle):
    return Predictor(volume_bundle, mirror=False, threads=1)


def nifti(voxels, spacing=(0.8, 1.1, 1.4)):
    return nibabel.Nifti1Image(voxels.T, np.diag([*spacing, 1]))


def test_files_and_arrays_give_the_same(predictor, tmp_path):
    nibabel.save(image := nifti(VOLUME), tmp_path / "a.nii.gz")
    from_file = predictor.predict_file(tmp_path / "a.nii.gz", tmp_path / "labels.nii.gz")
    written = nibabel.load(tmp_path / "labels.nii.gz")
    np.testing.assert_allclose(written.affine, image.affine, atol=1e-6)
    assert set(np.unique(from_file.labels)) == {0, 1, 2}
    assert set(from_file.timings) == {"preprocess", "network", "resample"}

    untouched = np.asfortranarray(VOLUME, ">f8")
    untouched.flags.writeable = False
    for labels in (
        np.asarray(written.dataobj).T,
        predictor.predict_array(untouched, (1.4, 1.1, 0.8)).labels,
        predictor.predict_array(VOLUME[None], affine=image.affine).labels,
    ):
        np.testing.assert_array_equal(labels, from_file.labels)


def test_a_plane_comes_back_as_a_plane(plane_bundle):
    prediction = Predictor(plane_bundle).predict_array(VOLUME[0], probabilities=True)
    assert prediction.probabilities.shape == (2, 20, 25)
    np.testing.assert_array_equal(prediction.probabilities.argmax(0), prediction.labels)


@pytest.mark.parametrize("voxels", [np.zeros((3, 4, 5)), np.ones((1, 1, 1)), VOLUME > 99])
def test_degenerate_images_are_predicted(predictor, voxels):
    prediction = predictor.predict_array(voxels, (0.4, 1.0, 1.0), probabilities=True)
    assert prediction.labels.shape == voxels.shape
    np.testing.assert_allclose(prediction.probabilities.sum(0), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.full((4, 4, 4), np.nan),), "NaN"),
        ((np.ones((0, 4, 4)),), "real numbers"),
        ((np.ones((2, 4, 4, 4)),), r"takes \(Z, Y, X\)"),
        ((VOLUME, 1.0), r"with spacing \(z, y, x\)"),
        ((VOLUME, (1, 0, 1)), "above 0"),
        ((VOLUME[0], (1, 1)), "single plane, but this is a 3D model"),
        ((VOLUME, (1000, 1000, 1000)), "factor of 1,000. The units are probably wrong"),
        ((VOLUME, (10, 10, 10)), "units are probably wrong"),
        ((VOLUME, (0.001, 0.001, 0.001)), "units are probably wrong"),
        ((VOLUME, (999, 1, 1)), "units are probably wrong"),
    ],
)
def test_bad_arrays_are_refused(predictor, arguments, message):
    with pytest.raises(DMTError, match=message):
        predictor.predict_array(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": [0, 3]}, "no fold 3. Choose from 0, 1"),
        ({"step_size": 0}, "step size"),
        ({"step_size": float("nan")}, "step size"),
        ({"device": "gpu"}, "unknown device"),
        ({"precision": "int8"}, "unknown precision"),
        ({"backend": "torch"}, "cannot run a bundle in onnx format"),
        ({"backend": "tensorrt", "device": "cpu"}, "does not run on 'cpu'"),
        ({"threads": 0}, "1 or more"),
        ({"postprocess": True}, "holds no postprocessing"),
    ],
)
def test_bad_options_are_refused(volume_bundle, options, message):
    with pytest.raises(DMTError, match=message):
        Predictor(volume_bundle, **options)


def test_unknown_spacing_is_taken_to_be_the_models_with_a_warning(tmp_path):
    predictor = Predictor(tiny_bundle(tmp_path, spacing=(0.005, 0.001, 0.001)), mirror=False)
    assumed = predictor.predict_array(VOLUME)
    stated = predictor.predict_array(VOLUME, (0.005, 0.001, 0.001))
    np.testing.assert_array_equal(assumed.labels, stated.labels)
    assert "0.005×0.001×0.001 mm" in assumed.warnings[0]
    assert not stated.warnings


def slabs_of(predictor, image, whole):
    pipeline = predictor.pipeline
    data, patch = pipeline.prepare(image, {}).array, pipeline.model.stages[0].patch_size
    window = SlidingWindow(data.shape[1:], patch, pipeline.step_size, ())
    return [slab.copy() for slab in pipeline.ensembles[0].slabs(window, data, int, whole=whole)]


def test_folds_are_averaged_as_logits(volume_bundle):
    def logits(folds):
        predictor = Predictor(volume_bundle, folds=folds, mirror=False)
        assert json.loads(json.dumps(predictor.settings))["folds"] == list(map(str, folds))
        return np.concatenate(slabs_of(predictor, Image(VOLUME[None]), whole=True))

    first, second = logits([0]), logits(["1"])
    assert np.abs(first - second).max() > 0.1
    np.testing.assert_allclose(logits([0, 1]), (first + second) / 2, atol=1e-5)


def test_cases_in_parallel_threads_repeat_to_the_bit(volume_bundle):
    predictor = Predictor(volume_bundle, threads=2, batch_size=1)
    images = [blobs((14, 20, 25), seed) for seed in range(4)]

    def predict(image):
        return predictor.predict_array(image, (1.2, 0.9, 1.0), probabilities=True).probabilities

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(predict, images)), list(map(predict, images)))


def test_progress_counts_the_passes_of_all_stages(tmp_path):
    calls = []
    predictor = Predictor(tiny_bundle(tmp_path, "3d_cascade_fullres", mirror_axes=(0,)))
    predictor.predict_array(blobs((16, 16, 24)), (1, 1, 1), progress=lambda *at: calls.append(at))
    assert calls == [(done, 6) for done in range(1, 7)]  # One coarse tile and two fine, mirrored.


def test_a_case_too_large_for_memory_is_refused_before_any_is_taken(predictor, monkeypatch):
    monkeypatch.setattr(_budget, "available_memory", lambda: 2**30)
    voxels = np.ones((100, 100, 100), np.uint8)
    tracemalloc.start()
    try:
        with pytest.raises(DMTError, match=r"700×700×700 voxels needs about \S+ GiB .* 1.0 GiB is"):
            predictor.predict_array(voxels, (7, 7, 7))
        assert tracemalloc.get_traced_memory()[1] < 10 * voxels.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("work", ["reconnecting", "centrelines", "cells"])
def test_the_memory_estimate_covers_what_follows_the_network(predictor, work):
    image, plain = Image(blobs((40, 60, 60))[None], spacing=(0.5, 0.5, 0.5)), predictor.pipeline
    changes = {
        "reconnecting": {"plan": DecodingPlan({"artery": None})},
        "centrelines": {"traces": True, "keeps_all": True},
        "cells": {"plan": DecodingPlan(cells=Parting(membranes="artery"))},
    }
    with_work = replace(plain, **changes[work]).prepare(image, {}).memory
    assert with_work > plain.prepare(image, {}).memory + 5 * image.array.size


def test_memory_does_not_grow_with_classes_times_voxels(tmp_path, monkeypatch):
    monkeypatch.setattr(_budget, "KEPT_LOGITS_BYTES", 2**20)
    labels = {"background": 0} | {f"organ{label}": label for label in range(1, 64)}
    bundle = tiny_bundle(tmp_path, labels=labels, patch=(8, 32, 32))
    predictor = Predictor(bundle, mirror=False, step_size=1, threads=1, batch_size=1)
    predictor.predict_array(VOLUME, (1.1, 1, 1))  # Loads the kernel.
    image = Image(blobs((400, 40, 40))[None], spacing=(1.1, 0.8, 0.8))
    tracemalloc.start()
    try:
        streamed = predictor.pipeline.predict(image).labels
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    pipeline, prepared = predictor.pipeline, predictor.pipeline.prepare(image, {})
    slabs, (logits,) = (slabs_of(predictor, image, whole) for whole in (False, True))
    assert len(slabs) > 10
    np.testing.assert_array_equal(np.concatenate(slabs, axis=1), logits)
    assert peak < logits.nbytes / 5
    assert peak < prepared.memory < 3 * peak
    np.testing.assert_array_equal(pipeline.predict(image, probabilities=True).labels, streamed)


def converted_model(folder, save, ending, configuration, **options):
    """A model with random weights for the dataset that `convert` makes of two cases."""
    from nnunetv2.imageio.reader_writer_registry import determine_reader_writer_from_dataset_json

    for kind, voxels in (("images", VOLUME), ("labels", np.where(VOLUME > 150, 0, 255))):
        (folder / kind).mkdir()
        for name in "ab":
            save(voxels.astype(np.uint8), folder / kind / f"{name}{ending}")
    convert_dataset(folder / "images", folder / "labels", 990, name="Tiny", **options)
    (file,) = folder.glob("raw/*/dataset.json")
    dataset = json.loads(file.read_text())
    reader = determine_reader_writer_from_dataset_json(dataset, verbose=False).__name__
    transpose = (0, 1, 2) if configuration == "2d" else (2, 0, 1)
    model = write_model(
        folder / "trained", configuration, reader=reader, dataset=dataset, transpose=transpose
    )
    return export_bundle(model, folder / "bundle")


def test_a_converted_model_sees_the_same_anatomy_in_all_48_orientations(tmp_path, monkeypatch):
    monkeypatch.setenv("nnUNet_raw", str(tmp_path / "raw"))
    bundle = converted_model(
        tmp_path, lambda voxels, file: nibabel.save(nifti(voxels), file), ".nii.gz", "3d_fullres"
    )
    predictor = Predictor(bundle, mirror=False, threads=1)
    upright = nifti(np.pad(VOLUME, [(1, 3), (0, 2), (4, 0)]))
    expected = places = None
    for orientation in ORIENTATIONS:
        nibabel.save(turned := upright.as_reoriented(orientation), tmp_path / "turned.nii")
        prediction = predictor.predict_file(tmp_path / "turned.nii", probabilities=True)
        view = predictor.pipeline.prepare(read_image(tmp_path / "turned.nii"), {}).view
        indices = view.placement.to_input([[0, 0, 0], [3, 7, 5]])
        world = nibabel.affines.apply_affine(turned.affine, indices[:, ::-1])
        if expected is None:
            expected, places = prediction, world
            assert len(np.unique(expected.labels)) == 2
        for found, reference in (
            (prediction.labels, expected.labels),
            (prediction.probabilities[1], expected.probabilities[1]),
        ):
            np.testing.assert_array_equal(found.T, apply_orientation(reference.T, orientation))
        np.testing.assert_allclose(world, places, atol=1e-4)


def test_network_coordinates_map_to_the_voxels_that_they_came_from(tmp_path):
    bundle = tiny_bundle(tmp_path, transpose=(1, 2, 0), normalization=["NoNormalization"])
    predictor = Predictor(bundle, mirror=False)
    voxels = np.pad(np.ones((9, 12, 15), np.float32), [(2, 0), (5, 1), (1, 1)])
    voxels[6, 8, 12] = 100
    prepared = predictor.pipeline.prepare(Image(voxels[None], spacing=(3.0, 1.0, 3.0)), {})
    peak = np.unravel_index(prepared.array.argmax(), prepared.array.shape[1:])
    (sampling,) = prepared.samplings
    in_box = (np.add(peak, 0.5) * sampling.shape) / sampling.network_shape - 0.5
    np.testing.assert_allclose(prepared.view.placement.to_input(in_box), (6, 8, 12))


def test_the_users_label_values_are_written_back(tmp_path):
    values = {"nnunet_dmt": {"format": 1, "label_values": {"0": 255, "1": 0}, "channel": "green"}}
    options = {"reader": "NaturalImage2DIO", "file_ending": ".png"}
    inverted = Predictor(tiny_bundle(tmp_path / "inverted", "2d", dataset=values, **options))
    plain = Predictor(tiny_bundle(tmp_path / "plain", "2d", **options))
    colours = np.pad(blobs((20, 25, 3)), [(2, 2), (2, 2), (0, 0)]).astype(np.uint8)
    Picture.fromarray(colours).save(tmp_path / "a.png")

    inverted.predict_file(tmp_path / "a.png", tmp_path / "out.png")
    indices = plain.predict_array(colours[..., 1]).labels
    assert indices.any()
    np.testing.assert_array_equal(
        read_labels(tmp_path / "out.png").array[0, 0], 255 - 255 * indices
    )
    assert (inverted.bundle.classes, inverted.bundle.background) == ({"vessel": (0,)}, 255)


def test_a_model_that_does_not_reorient_warns_of_another_orientation(tmp_path):
    (tmp_path / "labelsTr").mkdir()
    nibabel.save(nifti((VOLUME > 150).astype(np.uint8)), tmp_path / "labelsTr" / "a.nii.gz")
    model = write_model(tmp_path / "trained", mirror_axes=None)
    predictor = Predictor(export_bundle(model, tmp_path / "bundle", labels=tmp_path / "labelsTr"))
    assert not predictor.predict_array(VOLUME, affine=np.eye(4)).warnings
    (warning,) = predictor.predict_array(VOLUME, affine=np.diag([-1, -1, 1, 1])).warnings
    assert "stored as LPS, but the model was trained on RAS" in warning


def test_prediction_imports_no_training_library(run, volume_bundle):
    script = """if True:
        import os, sys, numpy
        os.environ.pop("ORT_DISABLE_TELEMETRY", None)
        from nnunet_dmt import Predictor
        Predictor(sys.argv[1]).predict_array(numpy.ones((9, 9, 9)), (2, 1, 1))
        print(sorted({"torch", "nnunetv2", "skimage", "gudhi", "matplotlib"} & set(sys.modules)))
        print(os.environ["ORT_DISABLE_TELEMETRY"])
    """
    assert run("python", "-c", script, volume_bundle).stdout.split() == ["[]", "1"]
