import numpy as np
import pytest

from nnunet_dmt.bundles import KeepLargest
from nnunet_dmt.decoding import Edit, LabelScheme
from nnunet_dmt.inference import CaseResult, DecodingPlan


@pytest.mark.parametrize(
    ("unedited", "result", "edits"),
    [
        ("1111.1+1", "1111....", 0),  # The bridge goes with its pieces.
        ("111.11+11", "111.11111", 1),  # It has made another piece the largest.
        ("1111+122", "111111..", 1),  # The locked class gains nothing by it.
    ],
)
def test_the_edits_listed_are_those_that_show(unedited, result, edits):
    def parse(text):
        return np.array([[[{".": 0, "+": 0}.get(c, c) for c in text]]]).astype(np.uint16)

    gap, labels = unedited.index("+"), parse(unedited)
    bridge = Edit("bridge", (0, 0, gap), 1, 0.3, 1, class_name="a", indices=np.array([gap]))
    steps, scheme = (KeepLargest(labels=(1, 2)),), LabelScheme({"a": (1,), "b": (2,)}, None)
    plan = DecodingPlan({"a": None}, locked=frozenset("b"), postprocessing=steps)
    case = CaseResult(None, scheme, (), labels, {}, (), 1, (), plan, ("a",), (bridge,))
    after = case.segmentation()
    assert (after.labels.tolist(), len(after.edits)) == (parse(result).tolist(), edits)
