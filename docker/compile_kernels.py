"""Call every kernel that prediction, scoring and the loss use, so that Numba caches them."""

import numpy as np
from scipy import ndimage, special

from nnunet_dmt import cells, centrelines, morse_mask, reconnect
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.bundles import Resampling
from nnunet_dmt.decoding import LabelScheme, Signs, find_suspects
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.inference import CaseResult, Placement, Resampler, ResultMaker
from nnunet_dmt.inference.window._blocks import place_block
from nnunet_dmt.metrics import score_masks
from nnunet_dmt.morse import Patch, false_features, morse_marks, weak_joins
from nnunet_dmt.quality import Checks
from nnunet_dmt.reports import component_pictures

for shape in ((1, 40, 40), (20, 20, 20)):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, *shape)), (0, 1, 1, 1))
    logits = (2 * noise / noise.std()).astype(np.float32)
    labels = logits.argmax(axis=0).astype(np.uint8)

    larger, linear = tuple(2 * size for size in shape), Resampling(method="spline", order=1)
    placement = Placement(Grid(larger), tuple(slice(0, size) for size in larger))
    scheme = LabelScheme({"structure": (1,)}, None)
    blank = CaseResult.blank(placement, scheme, scheme.classes, (1, 1, 1), shape, {})
    maker = ResultMaker(blank, Resampler.between(linear, shape, larger, (2, 2, 2), (1, 1, 1)))
    maker.feed(logits)
    class_map = maker.finish().class_map("structure")
    find_suspects(class_map)
    place_block(logits.astype(np.float16), logits.copy(), *(slice(0, size) for size in shape))
    indices = np.flatnonzero(logits[1] > -1).astype(np.int32)
    odds = logits[1].ravel()[indices]
    patch = Patch(shape, indices, odds, odds > 1)
    for find in (morse_marks, false_features):
        find(patch, 0.2, "both", 0.02, ThreadBudget(1))
    weak_joins(patch, ThreadBudget(1))

    image, classes = Image(logits[:1], is_plane=shape[0] == 1), {"structure": (1,)}
    for connectivity in ("full", "face"):
        Checks(classes, connectivity=connectivity).measure(image, labels)
        component_pictures(image, labels, classes, connectivity)
        if not image.is_plane:  # A plane's clDice needs scikit-image, which prediction lacks.
            score_masks(labels, logits[0] > 0, connectivity=connectivity)
    morse_mask(special.expit(logits[0]))
    Signs.of(class_map)
    cells(special.expit(logits[0]))
    for structure in ("tubes", "sheets"):
        reconnect(special.expit(logits[0] - 1), structure, threshold=0.4)

# Long enough to have routes.
score_masks(np.ones((2, 2, 40)), np.ones((2, 2, 40)))
# A plane uses the same kernels as a volume.
centrelines(np.pad(np.ones((3, 3, 40)), 2))
