import numpy as np
import pytest
from scipy import ndimage, special

from nnunet_dmt.decoding import find_suspects
from nnunet_dmt.decoding._reconnect import class_map_of


def suspects(logits):
    found = find_suspects(class_map_of(special.expit(logits), None, None))
    return [(edit.kind, edit.voxel[-logits.ndim :], edit) for edit in found]


def canvas(axes):
    return np.full((12, 40, 40)[-axes:], -8.0)


def middle(axes):
    return (slice(4, 7),) * (axes - 2)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(
    ("likelihood", "kind"), [(0.4, "bridge"), (0.6, None), (0.01, None), (0.99, None)]
)
def test_a_neck_between_two_parts(axes, likelihood, kind):
    logits = canvas(axes)
    logits[*middle(axes), 10:13, 2:38] = 5
    logits[*middle(axes), 10:13, 12] = special.logit(likelihood)
    found = suspects(logits)
    assert [(k, place[-1]) for k, place, _ in found] == ([(kind, 12)] if kind else [])
    if kind:
        assert found[0][2].likelihood == pytest.approx(likelihood)
        assert found[0][2].size == pytest.approx(10 * 3 ** (axes - 1), rel=0.11)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_gap_in_a_ring_is_a_break(axes):
    logits = canvas(axes)
    logits[*middle(axes), 5:30, 5:30] = 5
    logits[*middle(axes), 8:27, 8:27] = -8
    logits[*middle(axes), 5:8, 15] = -0.3
    assert [(kind, place[-1]) for kind, place, _ in suspects(logits)] == [("bridge", 15)]


@pytest.mark.parametrize("extent", [slice(None), slice(5, 30)])
def test_a_pinhole_in_a_sheet_that_spans_the_volume_or_not(extent):
    logits = canvas(3)
    logits[5:7, extent, extent] = 5
    logits[5:7, 20, 21] = -0.5
    assert {(kind, *place[1:]) for kind, place, _ in suspects(logits)} == {("filling", 20, 21)}


def test_faint_islands_rank_by_doubt_and_size_and_sure_ones_not_at_all():
    logits = canvas(2)
    logits[2:8, 2:8], logits[20, 20], logits[30:36, 30:36], logits[2:8, 30:36] = 0.2, 0.2, 5, 1.0
    assert [(kind, s.size) for kind, _, s in suspects(logits)] == [("removal", 36)] * 2 + [
        ("removal", 1)
    ]
    assert suspects(logits)[0][2].likelihood == pytest.approx(special.expit(0.2))


def test_parts_that_touch_at_a_corner_have_no_break():
    logits = canvas(2)
    logits[5:10, 5:10] = logits[10:15, 10:15] = 5
    logits[9, 10] = -0.1
    assert suspects(logits) == []


def test_breaks_planted_in_whole_maps_are_listed(network_map):
    real = network_map["logits"].astype(np.float32)
    cube, ranks = np.ones((3,) * real.ndim), []
    for centre in np.random.default_rng(0).permutation(np.argwhere(real > 2)):
        near, wide = (tuple(slice(max(c - r, 0), c + r + 1) for c in centre) for r in (4, 14))
        logits = real.copy()
        logits[near] = np.minimum(logits[near], special.logit(0.47))
        # A real cut: it parts the vessel there into long pieces.
        pieces = [
            (np.bincount(ndimage.label(a[wide] > 0, cube)[0].ravel())[1:] >= 25).sum()
            for a in (real, logits)
        ]
        if pieces[1] > pieces[0]:
            hits = [
                kind in ("bridge", "wall") and np.abs(centre - place).max() <= 5
                for kind, place, _ in suspects(logits)
            ]
            ranks.append(any(hits))
        if len(ranks) == 8:
            break
    assert sum(ranks) >= 6  # Where a likelier gap would join the same pieces, that is listed.
