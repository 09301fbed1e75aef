import pytest

from nnunet_dmt import predict_folder
from reviewed_cases import record_of, save_case


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def predict(grey, tmp_path, out):
    (rules := tmp_path / "rules.toml").write_text(
        "[classes.vessel]\nlongest_bridge = 4.0\nloops = 0"
    )

    def run(predictor=grey, **options):
        options.setdefault("rules", rules)
        return predict_folder(predictor, tmp_path / "in", out, **options)

    return run


@pytest.fixture
def before(predict, tmp_path, out):
    """The record of a case that is predicted, and not yet reviewed."""
    save_case(tmp_path / "in")
    predict()
    return record_of(out)
