import json
import shutil

import pytest

from nnunet_dmt import DMTError
from nnunet_dmt.bundles import fingerprint_of, load_bundle

WEIGHTS = "stage0_fold1.onnx"


@pytest.fixture
def bundle(volume_bundle, tmp_path):
    return shutil.copytree(volume_bundle, tmp_path / "copy é")


def edit(bundle, change, *, refingerprint=False):
    content = json.loads((bundle / "manifest.json").read_text())
    change(content)
    if refingerprint:
        content["fingerprint"] = fingerprint_of(content["model"])
    (bundle / "manifest.json").write_text(json.dumps(content))


def test_a_bundle_can_be_moved_linked_to_and_saved_by_another_editor(bundle, volume_bundle):
    manifest = bundle / "manifest.json"
    manifest.write_text(manifest.read_text(), encoding="utf-16", newline="\r\n")
    (link := bundle.with_name("link")).symlink_to(bundle)
    loaded = load_bundle(link)
    assert loaded.fingerprint == load_bundle(volume_bundle).fingerprint
    assert (loaded.channels, loaded.folds, loaded.background) == (1, ("0", "1"), 0)
    assert loaded.classes == {"artery": (1,), "vein": (2,)}


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (WEIGHTS, lambda data: data[:-10], f"{WEIGHTS} is damaged: it has .* bytes"),
        (WEIGHTS, lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum does not match"),
        ("manifest.json", lambda data: data[:200], "not valid JSON"),
        ("manifest.json", lambda data: data.replace(b"zscore", b"none"), "edited or damaged"),
        ("manifest.json", lambda data: data.replace(b"transpose", b"order"), "unknown key"),
    ],
)
def test_damage_is_named(bundle, name, damage, message):
    (bundle / name).write_bytes(damage((bundle / name).read_bytes()))
    with pytest.raises(DMTError, match=message):
        load_bundle(bundle)


def test_a_missing_file_is_named(bundle):
    (bundle / WEIGHTS).unlink()
    with pytest.raises(DMTError, match=f"{WEIGHTS} is missing"):
        load_bundle(bundle)


def test_a_newer_format_asks_for_an_upgrade(bundle):
    edit(bundle, lambda content: content.update(format=99, model="something new"))
    with pytest.raises(DMTError, match=r"format 99.*Upgrade"):
        load_bundle(bundle)


@pytest.mark.parametrize(
    "name", ["../outside.onnx", "{outside}", "..\\outside.onnx", "C:x", "link"]
)
def test_a_file_outside_the_folder_is_refused(bundle, name):
    outside = (bundle / WEIGHTS).rename(bundle.with_name("outside.onnx"))
    (bundle / "link").symlink_to(outside)

    def point_outside(content):
        content["model"]["stages"][0]["folds"]["1"]["file"] = name.format(outside=outside)

    edit(bundle, point_outside, refingerprint=True)
    with pytest.raises(DMTError, match="points outside its own folder"):
        load_bundle(bundle)


def test_other_folders_get_directions(volume_bundle, tmp_path):
    with pytest.raises(DMTError, match="trained nnU-Net model, not a bundle"):
        load_bundle(volume_bundle.with_name("trained"))
    with pytest.raises(DMTError, match=r"has no manifest\.json"):
        load_bundle(tmp_path)
    with pytest.raises(DMTError, match="is not a folder"):
        load_bundle(tmp_path / "nowhere")
