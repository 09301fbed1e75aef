"""Make `files_0_2` with release 0.2.0, from generated images. Today's code must never remake them.

git worktree add ../release 9b829de
R=$PWD/../release
PYTHONPATH=$R:$R/cli:$R/export:$PWD/tests python -P -m released.make_files_0_2

fitted/                two trained folders, vessels and membranes, with their dmt_decoding.json
bundles/               those, exported; and faint, which is vessels with a threshold below 0.5
nnUNet_preprocessed/   a dataset, as planned
nnUNet_results/        its fold 0, trained with the objective `connect`
inputs/                two NIfTI files and a TIFF with no voxel size
predictions/           of inputs/, by bundles/vessels, with centrelines; b.nii.gz was then corrected
measured/              `dmt-cli centrelines` of labels/
predicted.npz          each bundle's labels, with and without edits
observed.json          the trainers' settings and losses
interface.json         names, parameters, flags, keys and columns
dates.json             the outputs' times of change, which Git does not keep
"""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import tifffile

import nnunet_dmt
from grey_models import fading_membranes, fading_vessels, save_validation_case, write_grey_model
from image_files import save_nifti, save_picture
from released import FILES_0_2, probes
from released.make_files import TRAINING_GRID, describe_interface, made_by_release, store, train
from released.probes import FITTED_CASES, PREPROCESSED, TRAINED, cli
from toy_datasets import bar, edit_json

INPUT_GRID = np.diag([0.9, 0.8, 1.2, 1])
KEPT = [
    *("bundles", "fitted", "inputs", "labels", "measured", "predictions", "membranes.png"),
    *("predicted.npz", PREPROCESSED, TRAINED / "fold_0/checkpoint_final.pth"),
    *(TRAINED / name for name in ("plans.json", "dataset.json", "dmt_plans.json")),
]


def fit(name, configuration, draw, heads, **options):
    model = Path(name, "nnUNet_results/Dataset990_Tiny/nnUNetTrainer__nnUNetPlans__x")
    write_grey_model(model, configuration, **options)
    truth, ending = Path(name, "nnUNet_preprocessed/Dataset990_Tiny/gt_segmentations"), ".nii.gz"
    for seed in range(4):
        image, label = draw(seed)
        save_validation_case(model, f"case{seed}", image, heads)
        if configuration == "2d":
            save_picture(truth / f"case{seed}.png", label[0])
        else:
            save_nifti(truth / f"case{seed}{ending}", label, np.eye(4))
    cli(f"fit {model}")
    shutil.copytree(model, f"fitted/{name}", ignore=shutil.ignore_patterns("validation"))
    cli(f"export fitted/{name} -o bundles/{name}")


def make_models():
    def with_an_organ(seed):
        image, label = fading_vessels(seed)
        image[1:7, 2:10, 2:12], label[1:7, 2:10, 2:12] = -100, 2
        return image, label

    fit("vessels", "3d_fullres", with_an_organ, 3, labels={"background": 0, "vein": 1, "organ": 2})
    fit("membranes", "2d", fading_membranes, 2, reader="NaturalImage2DIO", file_ending=".png")
    shutil.copytree("fitted/vessels", "faint")
    edit_json(
        Path("faint/dmt_decoding.json"),
        lambda fit: fit["classes"]["vein"]["decoding"].update(threshold=0.35, min_size=30, gain=1),
    )
    cli("export faint -o bundles/faint")
    for seed in range(5):
        for kind, array in zip(("images", "labels"), bar((16, 16, 16), seed, 2), strict=True):
            save_nifti(Path(f"Bars/{kind}/case{seed}.nii.gz"), array, TRAINING_GRID)
    train(1, "Bars", "3d_fullres", "--labels left=1,right=2")
    (PREPROCESSED / "dmt_plan.log").unlink()  # It names folders in full.

    for seed, name in enumerate("ab", 5):
        image, label = with_an_organ(seed)
        save_nifti(Path(f"inputs/{name}.nii.gz"), image.astype(np.int8), INPUT_GRID)
        save_nifti(Path(f"labels/{name}.nii.gz"), label, INPUT_GRID)
    stack = fading_vessels(7)[0].astype(np.uint8)
    tifffile.imwrite("inputs/c.tif", stack, compression="zlib", metadata={"axes": "ZYX"})
    save_picture(Path("membranes.png"), fading_membranes(8)[0][0].astype(np.uint8))


def predict():
    arrays = {}
    for bundle, case in FITTED_CASES.items():
        result = nnunet_dmt.Predictor(f"bundles/{bundle}").predict_file(case)
        kinds = {edit.kind for edits in result.edits.values() for edit in edits}
        assert kinds & {"bridge", "wall"}, (bundle, kinds)
        arrays |= {f"{bundle}_labels": result.labels, f"{bundle}_unedited": result.unedited}
    np.savez_compressed("predicted.npz", **arrays)

    line = "predict inputs -m bundles/vessels -o predictions --centrelines"
    cli(line)
    mask = nibabel.load("predictions/b.nii.gz")
    corrected = np.array(mask.dataobj)
    corrected[-10:] = 0
    nibabel.save(nibabel.Nifti1Image(corrected, mask.affine, mask.header), "predictions/b.nii.gz")
    cli(line)
    assert json.loads(Path("predictions/report.json").read_text())["cases"][1]["corrected"]
    cli("centrelines labels -o measured --class vein=1")


def observe():
    trainers = {name: probes.find_trainer(name, fold=2) for name in probes.TRAINERS_0_2}
    trainers["fold_0"] = probes.find_trainer(resume=True)
    return {
        name: {"settings": probes.settings_of(trainer), "loss": probes.loss_of(trainer)}
        for name, trainer in trainers.items()
    }


if __name__ == "__main__":
    with made_by_release("9b829de"):
        make_models()
        predict()
        interface = describe_interface(probes.output_interface_0_2)
        documents = {"observed": observe(), "interface": interface}
        store(FILES_0_2, KEPT, ["predictions"], documents)
