"""How soon the review's queue pays, and how soon its page shows the next decision.

python benchmarks/review.py gain [validation] [SET ...]
python benchmarks/review.py speed
"""

import sys
import time
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import stock_models  # isort: skip  # It sets nnU-Net's variables.

import nibabel
import numpy as np
from scipy import ndimage

from dmt_export import export_bundle
from labelled_sets import SEEDS, SETS
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.cases import find_cases, read_image, read_labels
from nnunet_dmt.inference import reviewed
from nnunet_dmt.metrics import ConnectivityScorer
from nnunet_dmt.quality import merit
from nnunet_dmt.review import Desk
from pages import heading, published, row
from places import DATA, ROOT

sys.path.insert(0, str(ROOT / "tests"))
import browsers
from grey_models import write_grey_model

NAMES, DECISIONS, SHUFFLES = ("ircad", "diadem_op", "chase_db1"), 20, 3


def predicted(name, seed, split):
    """With the default reconnecting. Returns the output folder, and that of the labels."""
    labelled, part = SETS[name], "Ts" if split == "test" else "Tr"
    raw, bundle = nnunet_folders().raw / labelled.folder_name, stock_models.bundle_of(name, [seed])
    inputs, output = (bundle.with_name(f"{name}_{split}_{kind}") for kind in ("in", "out"))
    predictor = Predictor(bundle, mirror=False, step_size=0.75, reconnect=True)
    inputs.mkdir(exist_ok=True)
    for case in find_cases(raw / f"images{part}", predictor.bundle.channels):
        for file in case.inputs if split == "test" or labelled.validates_on(case.name) else ():
            if not (inputs / file.name).exists():
                (inputs / file.name).symlink_to(file)
    predict_folder(predictor, inputs, output, pictures=False)
    return output, raw / f"labels{part}"


def gains(desk, record, labels):
    """The count of decisions, and the merit gained by all, by the first, and by random ones."""
    case = desk.open(record.case)
    result, queue = case.result, case.queue
    label = (
        result.placement.view_of(read_labels(labels / record.output))[0][result.placement.box] > 0
    )
    axes = slice(case.views.is_plane, None)
    label = label.reshape(label.shape[axes])
    scorer = ConnectivityScorer(label, result.placement.spacing[axes])

    def merit_with(items):
        """With those decided the other way."""
        verdicts = {
            e.id: "reject" if e.is_applied else "accept" for own in items for e in own.edits
        }
        mask = reviewed(result, verdicts).segmentation().labels.reshape(label.shape) > 0
        # The count of pieces is left out, as rejecting a false bridge must raise it.
        return merit(scorer.tubes(mask)._asdict() | {"component_error": 0})

    merits, changed = [merit_with(())], {}
    for number, item in enumerate(queue):
        if (own := merit_with([*changed.values(), item])) > merits[-1]:
            changed[number] = item
        merits.append(max(own, merits[-1]))
    random = np.random.default_rng(0)
    orders = (random.permutation(len(queue))[:DECISIONS] for _ in range(SHUFFLES))
    shuffled = np.mean([merit_with([changed[n] for n in own if n in changed]) for own in orders])
    return len(queue), *np.subtract([merits[-1], merits[: DECISIONS + 1][-1], shuffled], merits[0])


def of_gain(*words):
    split = "validation" if "validation" in words else "test"
    heading(
        "Set",
        "Seed",
        "Decisions a case",
        "Gain of all",
        f"Share after {DECISIONS}",
        "After as many at random",
    )
    for name in [word for word in words if word in SETS] or NAMES:
        for seed in [int(word) for word in words if word.isdecimal()] or SEEDS:
            output, labels = predicted(name, seed, split)
            desk = Desk(output)
            count, whole, *parts = np.mean(
                [gains(desk, each.record, labels) for each in desk.standings()], axis=0
            )
            row(
                name,
                str(seed),
                f"{count:.0f}",
                f"{whole:+.3f}",
                *(f"{part / whole:.0%}" for part in parts),
            )


def write_broken_volume(folder):
    """Real lung vessels, cut in many places, in noise. The image is its own likelihood."""
    vessels = read_labels(DATA / "lung_trees/patient1/vessels.nii.gz").array[0] > 0
    mask, random = np.zeros((400, 512, 512), bool), np.random.default_rng(0)
    mask[*map(slice, vessels.shape)] = vessels[:400, :512, :512]
    image = random.integers(-60, 10, mask.shape, np.int16)
    image[mask] = 100
    thin = np.argwhere(mask & ~ndimage.binary_erosion(mask))
    for voxel in random.choice(thin, 2500, replace=False):
        part = image[*(slice(max(at - 2, 0), at + 3) for at in voxel)]
        part[part == 100] = 44
    nibabel.save(
        nibabel.Nifti1Image(image.T, np.diag([0.6, 0.6, 0.6, 1])), file := folder / "ct.nii.gz"
    )
    return file


@published("performance", "review")
def of_speed():
    """From the key to the next decision's pixels. The reviewer looks at each for a second."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        file = write_broken_volume(folder)
        trained = write_grey_model(
            folder / "trained", spacing=(0.6, 0.6, 0.6), patch=(80, 128, 128)
        )
        predictor = Predictor(
            export_bundle(trained, folder / "model").path, step_size=1, reconnect=True
        )
        (record,) = predict_folder(predictor, file, folder / "out", pictures=False).cases
        loads = []
        for _ in range(3):
            start = time.perf_counter()
            read_image(file)
            loads.append(time.perf_counter() - start)
        with browsers.chromium() as browser, browsers.serving(folder / "out") as url:
            page, start = (
                browser.new_page(viewport={"width": 1280, "height": 720}),
                time.perf_counter(),
            )
            page.goto(url)
            page.wait_for_selector("#pictures[data-item]", timeout=300_000)
            opening, waits = time.perf_counter() - start, []
            for _ in range(30):
                page.wait_for_timeout(1000)
                waits.append(page.evaluate(_PRESS_AND_WAIT))
    load, (slices, both) = min(loads), np.median(waits, axis=0) / 1000
    heading(
        "Edits", "Reading the volume", "Opening the case", "Next: its slices", "With its 3D view"
    )
    shares = (f"{1000 * wait:.0f} ms, 1/{load / wait:.0f} of reading" for wait in (slices, both))
    row(f"{len(record['edits']):,}", f"{load:.2f} s", f"{opening:.1f} s", *shares)


# A frame has been shown once the next begins. Reading a pixel waits until WebGL has drawn it.
_PRESS_AND_WAIT = """async () => {
  const changed = (part, name) => new Promise(done =>
    new MutationObserver(done).observe(document.querySelector(part), { attributeFilter: [name] }));
  const start = performance.now();
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "a", bubbles: true }));
  await changed("#pictures", "data-item");
  await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
  const slices = performance.now() - start;
  while (document.querySelector("#around.stale")) await changed("#around", "class");
  const { gl } = viewer.scene;
  gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
  return [slices, performance.now() - start];
}"""

if __name__ == "__main__":
    with published("results", "review") if sys.argv[1:] == ["gain"] else nullcontext():
        {"gain": of_gain, "speed": of_speed}[sys.argv[1]](*sys.argv[2:])
