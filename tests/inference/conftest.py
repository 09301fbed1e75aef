import pytest

from tiny_models import tiny_bundle


@pytest.fixture(scope="session")
def volume_bundle(tmp_path_factory):
    """Three classes and two folds, on a 1 mm grid. Tests that change it work on a copy."""
    labels = {"background": 0, "artery": 1, "vein": 2}
    return tiny_bundle(tmp_path_factory.mktemp("volume"), labels=labels, folds=(0, 1))


@pytest.fixture(scope="session")
def plane_bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    return tiny_bundle(folder, "2d", reader="NaturalImage2DIO", file_ending=".png")
