"""A `CaseResult` of logits that a test has drawn."""

import numpy as np

from nnunet_dmt.bundles import Resampling
from nnunet_dmt.images import Grid
from nnunet_dmt.inference import CaseResult, Placement, Resampler, ResultMaker


def result_of(logits, scheme, resampler=None, cuts=()):
    """The `logits` (K, z, y, x) are fed in slabs that end at the `cuts`."""
    resampler = resampler or Resampler(Resampling(), logits.shape[1:], logits.shape[1:], None)
    placement = Placement(Grid(resampler.new), tuple(slice(0, size) for size in resampler.new))
    blank = CaseResult.blank(placement, scheme, scheme.classes, (1, 1, 1), resampler.new, {})
    maker = ResultMaker(blank, resampler)
    for slab in np.split(np.array(logits, np.float32), cuts, axis=1):
        maker.feed(slab)
        if len(cuts):  # As the window may.
            slab[...] = np.nan
    return maker.finish()
