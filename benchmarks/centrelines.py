"""How true and how fast the centrelines are.

    python benchmarks/centrelines.py [TABLE ...]

The tables are drawn, anatomy, stenoses, axons, noise, trees, turned and speed.

The peer is scikit-image's skeleton, with SciPy's distance transform and skan's branches.
"""

import sys
import time
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nnunet_dmt import betti_numbers, centrelines
from nnunet_dmt._support.memory import peak_memory
from nnunet_dmt.cases import read_labels
from nnunet_dmt.images.formats import read_swc
from pages import heading, published, row
from places import DATA, ROOT
from predict_speed import in_child

sys.path.insert(0, str(ROOT / "tests"))
import drawn_anatomy
import drawn_tubes as drawn

TREES = DATA / "lung_trees"
REAL_TREES = {
    **{f"Airways {n}": TREES / f"patient{n}" / "bronchialTree.nii.gz" for n in (1, 2, 3)},
    **{f"Portal vein {n}": DATA / "ircad" / f"patient{n}" / "portalvein.nii.gz" for n in (1, 17)},
    "Lung vessels 1": TREES / "patient1" / "vessels.nii.gz",
}
STRAIGHT = [drawn.line((0, 0, 0), (0, 0, 100))]
SHAPES = {
    "Tube, round ends": (STRAIGHT, False),
    "Tube, flat ends": (STRAIGHT, True),
    "Helix": ([drawn.helix(14, 30)], False),
    "Fork": (drawn.fork(), False),
}
ANGLES, RADII = 8, (2, 3, 5)


@published("results", "drawn")
def of_drawn_shapes():
    heading("Shape", "Spacing", "Worst length", "Worst radius", "Wrong graphs")
    for (name, (curves, flat)), spacing in product(
        SHAPES.items(), [(1, 1), (3, 1), (1, 1, 1), (2, 1, 1), (3, 1, 1)]
    ):
        if name == "Helix" and len(spacing) == 2:
            continue
        errors, wrong = [], 0
        for radius, seed in product(RADII, range(ANGLES)):
            mask, _ = drawn.draw(drawn.turned(curves, seed, len(spacing)), radius, spacing, flat)
            found = centrelines(mask, spacing)
            mean = sum(branch.radius * branch.length for branch in found.branches) / found.length
            errors.append((found.length / sum(map(drawn.length_of, curves)) - 1, mean / radius - 1))
            wrong += len(found.branches) != len(curves)
        worst = (max(column, key=abs) for column in zip(*errors, strict=True))
        cells = (f"{error:+.1%}" for error in worst)
        row(name, ":".join(map(str, spacing)), *cells, f"{wrong} of {len(errors)}")


@published("results", "anatomy")
def of_drawn_anatomy():
    heading("Shape", "Spacing", "Wrong graphs", "Worst total length", "Worst branch")
    for (name, shape), spacing in product(drawn_anatomy.ANATOMY.items(), [(1, 1, 1), (2, 1, 1)]):
        totals, parts, wrong = [], [0.0], 0
        for seed in (None, *range(1, ANGLES)):
            found = centrelines(drawn_anatomy.drawn(shape, spacing, seed)[0], spacing)
            lengths = sorted(branch.length for branch in found.branches)
            totals.append(found.length / sum(shape.lengths) - 1)
            if len(lengths) == len(shape.lengths):
                parts += (np.divide(lengths, sorted(shape.lengths)) - 1).tolist()
            else:
                wrong += 1
        worst = (f"{max(errors, key=abs):+.1%}" for errors in (totals, parts))
        row(name, ":".join(map(str, spacing)), f"{wrong} of {ANGLES}", *worst)


@published("results", "stenoses")
def of_stenoses():
    """Of 30 to 80%: smooth, short, at one side, and in a tapering tube."""
    heading("Lumen, in voxels", "Cases", "Within 5 points", "Mean error", "Worst")
    kinds = {}, {"span": 1}, {"is_eccentric": True}, {"taper": 0.3}
    for lumen in (3, 4, 6):
        errors = []
        for seed, (percent, kind) in enumerate(product((30, 40, 50, 60, 70, 80), kinds)):
            if (radius := lumen / 2 / (1 - percent / 100)) <= 10:
                shape = drawn_anatomy.narrowed(percent, radius, **kind)
                found = centrelines(drawn_anatomy.drawn(shape, (1, 1, 1), seed)[0])
                errors.append(max(own.stenosis.percent for own in found.branches) - percent)
        right = np.count_nonzero(np.abs(errors) <= 5)
        cells = f"{np.mean(errors):+.1f}", f"{max(errors, key=abs):+.1f}"
        row(str(lumen), str(len(errors)), str(right), *cells)


@published("results", "axons")
def of_axons():
    """The labels were drawn around the tracings, whose first sample is the root."""
    heading("Stack", "Traced", "Measured", "Error", "Root's side", "Root's error")
    for file in sorted((DATA / "diadem_op" / "tracings").glob("*.swc")):
        mask, spacing = tree(file.parents[1] / "labels" / f"{file.stem}.nii.gz")
        swc = read_swc(file)
        points = swc.points[:, ::-1] * spacing
        traced = np.linalg.norm(points - points[swc.parents], axis=1).sum()
        root = points[np.flatnonzero(swc.parents == np.arange(len(points)))[0]]
        gaps = {
            f"{name}-{end.__name__}": abs(root[axis] - end(points[:, axis]))
            for (axis, name), end in product(((1, "y"), (2, "x")), (min, max))
        }
        graph = centrelines(mask, spacing, root=(side := min(gaps, key=gaps.get)))
        lengths = f"{traced:.0f} µm", f"{graph.length:.0f} µm", f"{graph.length / traced - 1:+.1%}"
        row(file.stem, *lengths, side, f"{np.linalg.norm(graph.nodes[0] - root):.1f} µm")


@published("performance", "noise")
def of_noise():
    heading("Side", "Voxels", "Branches", "Seconds", "For a million voxels")
    for side in (24, 48, 104):  # The first also compiles.
        field = ndimage.gaussian_filter(np.random.default_rng(0).random((side,) * 3), 1)
        mask, start = field > np.quantile(field, 0.7), time.perf_counter()
        count, seconds = len(centrelines(mask).branches), time.perf_counter() - start
        if side > 24:
            rate = f"{1e6 * seconds / mask.size:.1f}"
            row(str(side), f"{mask.size:,}", f"{count:,}", f"{seconds:.1f}", rate)


def tree(file):
    labels = read_labels(file)
    return labels.array[0] > 0, np.array(labels.spacing)


def on_another_grid(mask, spacing, new_spacing, turn):
    """By linear interpolation, cut at one half."""
    mask = mask[ndimage.find_objects(mask.view(np.uint8))[0]]
    places = turn.apply(np.argwhere(mask) * spacing)
    low = places.min(axis=0) - 2 * new_spacing
    shape = np.ceil((places.max(axis=0) - low) / new_spacing).astype(int) + 3
    back = turn.inv().as_matrix() / spacing[:, None]
    grey = np.pad(mask, 1) * np.uint8(254)
    return ndimage.affine_transform(grey, back * new_spacing, back @ low + 1, shape, order=1) >= 127


@published("results", "turned")
def of_a_turned_tree():
    """Each cell is the change in length, and the count of components."""
    still, turn = Rotation.identity(), Rotation.from_euler("xyz", (25, 35, 15), degrees=True)
    grids = {
        "Turned": (1, turn),
        "0.8 times the spacing": (0.8, still),
        "1.25 times": (1.25, still),
        "Twice the slice step": ((2, 1, 1), still),
    }
    heading("Tree", "Its own grid", *grids)
    for title, file in REAL_TREES.items():
        mask, spacing = tree(file)
        own, cells = centrelines(mask, spacing), []
        for factor, how in grids.values():
            new = spacing * factor
            other = centrelines(on_another_grid(mask, spacing, new, how), new)
            cells.append(f"{other.length / own.length - 1:+.1%}, {other.components}")
        row(title, f"{own.length:,.0f} mm, {own.components}", *cells)


def peer(mask, spacing):
    from skan import Skeleton, summarize
    from skimage.morphology import skeletonize

    radii = ndimage.distance_transform_edt(mask, spacing) * skeletonize(mask)
    return summarize(Skeleton(radii, spacing=spacing), separator="_")


def cost(function, file):
    mask, spacing = tree(file)
    function(drawn.draw(drawn.fork(), 3, (1, 1, 1))[0], spacing)  # Both compile kernels.
    start = time.perf_counter()
    function(mask, spacing)
    return time.perf_counter() - start, peak_memory()


@published("performance", "centrelines")
def of_speed():
    heading("Patient 1", "Peer", "`centrelines`", "Time", "Memory")
    for name in ("bronchialTree", "vessels"):
        file = TREES / "patient1" / f"{name}.nii.gz"
        theirs, ours = (in_child(cost, function, file) for function in (peer, centrelines))
        cells = (f"{seconds:.1f} s, {peak / 2**20:,.0f} MiB" for seconds, peak in (theirs, ours))
        row(name, *cells, f"{theirs[0] / ours[0]:.0f}× faster", f"{ours[1] / theirs[1]:.2f}")


def of_all_trees():
    heading("Tree", "Components", "Loops", "The graph's", "Branches", "Length")
    for file in sorted(TREES.glob("*/*.nii.gz")):
        mask, spacing = tree(file)
        graph, betti = centrelines(mask, spacing), betti_numbers(mask)
        own = (
            f"{graph.components}, {graph.loops}",
            str(len(graph.branches)),
            f"{graph.length:,.0f} mm",
        )
        row(f"{file.parent.name}, {file.name[:-7]}", str(betti[0]), str(betti[1]), *own)


if __name__ == "__main__":
    tables = {
        "drawn": of_drawn_shapes,
        "anatomy": of_drawn_anatomy,
        "stenoses": of_stenoses,
        "axons": of_axons,
        "noise": of_noise,
        "trees": of_all_trees,
        "turned": of_a_turned_tree,
        "speed": of_speed,
    }
    for name in sys.argv[1:] or tables:
        tables[name]()
