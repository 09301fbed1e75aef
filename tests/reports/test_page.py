import base64
import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image as Pillow

from nnunet_dmt._support.colours import DISTINCT_COLOURS
from nnunet_dmt.images import Image
from nnunet_dmt.quality import Checks
from nnunet_dmt.reports import (
    ModelFacts,
    PredictedCase,
    PredictionReport,
    UnfinishedCase,
    component_pictures,
    error_pictures,
    write_report,
)
from nnunet_dmt.reports._pictures import ERROR_COLOURS

ODD_NAME = "<img src=x onerror=\"document.title='run'\">"
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)

# Runs in a page beside the report, and uses the report as a reader would.
READER = """<iframe src="report.html" width="1200" height="900" onload="read(this)"></iframe>
<pre id="seen"></pre>
<script>
function read(frame) {
  const page = frame.contentDocument;
  const names = () => [...page.querySelectorAll("#cases tbody tr")]
    .filter(row => row.offsetHeight).map(row => row.cells[0].textContent);
  const sortedBy = title => {
    [...page.querySelectorAll("th button")].find(b => b.textContent === title).click();
    return names();
  };
  const seen = {opened: names(), up: sortedBy("Components"), down: sortedBy("Components"),
                named: sortedBy("Case"), images: page.images.length, title: page.title};
  const filter = page.getElementById("filter");
  filter.value = "CASE49";
  filter.dispatchEvent(new Event("input"));
  seen.filtered = names();
  document.getElementById("seen").textContent = JSON.stringify(seen);
}
</script>"""


def decoded(picture):
    return np.asarray(Pillow.open(io.BytesIO(base64.b64decode(picture.url.split(",")[1]))))


def nearest(pixel, colours):
    tints = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    return int(np.abs(0.8 * tints - pixel).sum(axis=1).argmin())


def test_components_get_their_own_colours_in_each_projection():
    labels = np.zeros((16, 48, 64), np.uint8)
    labels[:8, :32, :32] = labels[10:, 8:16, 8:16] = 1
    image = Image(np.zeros((1, *labels.shape)), spacing=(2, 1, 1))
    pictures = component_pictures(image, labels, {"a": (1,)}, "full")
    assert [(p.width, p.height) for p in pictures] == [(512, 384), (512, 256), (512, 341)]
    top, front, side = map(decoded, pictures)
    large, small = (
        (top[24, 24], front[4, 24], side[4, 24]),
        (top[12, 12], front[13, 12], side[13, 12]),
    )
    assert {nearest(pixel, DISTINCT_COLOURS) for pixel in large} == {0}
    assert {nearest(pixel, DISTINCT_COLOURS) for pixel in small} == {1}


def test_volumes_are_shown_alike_however_they_are_stored():
    labels = np.zeros((16, 24, 32), np.uint8)  # Towards superior, anterior and right.
    labels[8:, 16:, 24:] = 1

    def views(array, affine):
        image = Image(np.zeros((1, *array.shape)), affine=np.array(affine, float))
        pictures = component_pictures(image, array, {"a": (1,)}, "full")
        return {picture.caption.split(":")[0]: decoded(picture) for picture in pictures}

    plain = views(labels, np.eye(4))
    turned = views(labels.T[::-1], [[0, 0, -1, 0], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    for name in ("Axial", "Coronal", "Sagittal"):
        assert plain[name][3, 3].sum() > 200
        np.testing.assert_array_equal(plain[name], turned[name])


def test_a_thin_line_survives_shrinking():
    labels = np.zeros((1, 2048, 2048), np.uint8)
    labels[0, 1001] = 1
    image = Image(np.zeros_like(labels)[None], is_plane=True)
    (picture,) = component_pictures(image, labels, {"a": (1,)}, "full")
    assert decoded(picture)[250].sum(axis=1).min() > 200


def test_errors_are_marked_by_kind():
    prediction, label = (
        np.repeat([[v]], 16, 2).repeat(16, 1) for v in ([1, 0, 1, 2], [1, 1, 0, 1])
    )
    grid = Image(label[None], is_plane=True)
    (picture,) = error_pictures(grid, prediction, label, {"a": (1,), "b": (2,)}, None)
    assert [nearest(p, ERROR_COLOURS.values()) for p in decoded(picture)[8, 8::16]] == [0, 1, 2, 3]


def test_a_browser_opens_sorts_and_filters_500_cases(tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if browser is None:
        pytest.skip("no Chromium or Chrome on PATH")
    checks, cases = Checks({ODD_NAME: (1,)}), []
    for number, count in enumerate([2, 10, 0, *[3] * 496]):
        labels = np.zeros((1, 4, 24), np.uint8)
        labels[0, 1, : 2 * count : 2] = 1
        image = Image(labels[None], is_plane=True)
        pictures = component_pictures(image, labels, checks.classes, "full")
        measured = dict(checks.measure(image, labels))
        record = PredictedCase(case=f"case{number}", output="", pictures=pictures, **measured)
        cases.append(checks.judge(record))
    cases.append(
        UnfinishedCase.because(ODD_NAME, "</td></table><script>document.title = 'run'</script>")
    )
    model = dict.fromkeys(ModelFacts.model_fields, "") | {"classes": {}, "background": 0}
    facts = {"settings": {"speck_size": 10}, "timings": {}, "notices": [], "complete": True}
    write_report(tmp_path, "report", PredictionReport(model=model, cases=cases, **facts))
    (tmp_path / "reader.html").write_text(READER)

    flags = BROWSER_FLAGS.split()
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "reader.html").as_uri()]
    page = subprocess.run([browser, *flags], capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', page, re.S)[1]))

    assert seen["opened"][:3] == [ODD_NAME, "case2", "case0"]
    assert seen["up"][:2] + seen["up"][-2:] == ["case2", "case0", "case1", ODD_NAME]
    assert seen["down"][:1] + seen["down"][-2:] == ["case1", "case2", ODD_NAME]
    assert seen["named"][1:13] == [f"case{number}" for number in range(12)]
    assert seen["filtered"] == ["case49", *(f"case49{digit}" for digit in range(9))]
    assert (seen["images"], seen["title"]) == (499, "Prediction report")
