import numpy as np
import pytest

from nnunet_dmt.bundles import KeepLargest
from nnunet_dmt.decoding import Changes, Edit
from nnunet_dmt.inference import ClassResult
from nnunet_dmt.inference._postprocessing import postprocess_edited


@pytest.mark.parametrize(
    ("unedited", "result", "edits"),
    [
        ("1111.1+1", "1111....", 0),  # The bridge goes with its pieces.
        ("111.11+11", "111.11111", 1),  # It has made another piece the largest.
        ("1111+122", "111111..", 1),  # The locked class gains nothing by it.
    ],
)
def test_the_edits_listed_are_those_that_show(unedited, result, edits):
    def parse(text, bridge=0):
        return np.array([[[{".": 0, "+": bridge}.get(c, c) for c in text]]]).astype(np.uint16)

    bridge = Edit("bridge", (0, 0, unedited.index("+")), 1, 0.3, 1)
    classes = {"a": ClassResult(Changes(None, [], [bridge], []), None)}
    labels, steps = parse(unedited, 1), [KeepLargest(labels=(1, 2))]
    after = postprocess_edited(labels, parse(unedited), classes, steps, np.arange(3) == 2)
    assert (labels.tolist(), len(after["a"].changes.edits)) == (parse(result).tolist(), edits)
