import pytest

from dmt_export import export_bundle
from grey_models import write_grey_model
from nnunet_dmt import Predictor
from nnunet_dmt.decoding import FIT_FILE, ClassFit, Decoding, Fit


@pytest.fixture(scope="session")
def grey_bundle(tmp_path_factory):
    """It has voxels of 0.5 mm, and joins its one class."""
    folder = tmp_path_factory.mktemp("grey")
    trained = write_grey_model(folder / "trained", spacing=(0.5, 0.5, 0.5))
    vessel = ClassFit(form="tubes", decoding=Decoding(method="tubes"), reason="")
    fit = Fit(weights={}, cases=9, classes={"vessel": vessel})
    (trained / FIT_FILE).write_text(fit.model_dump_json())
    return export_bundle(trained, folder / "bundle").path


@pytest.fixture(scope="session")
def grey(grey_bundle):
    return Predictor(grey_bundle, threads=1)
