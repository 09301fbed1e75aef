"""The speed and memory of `morse_mask` and `DMTLoss`, against cripser and GUDHI in the same run.

    python benchmarks/loss_speed.py [peers] [objectives] [skipping] [steps]

The peers compute only the diagram, in all dimensions. Times are the best of several runs, taken
in turns with the peer's, so that a machine's changing load meets both alike.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import cripser
import gudhi
import numpy as np
from scipy.special import expit

import maps
from nnunet_dmt import morse_mask
from pages import heading, published, row
from timing import best_times, loss_step, ms, two_patches

CUBE = (128, 128, 128)


def with_cripser(likelihood):
    return partial(cripser.computePH, -likelihood.astype(float), maxdim=likelihood.ndim - 1)


def with_gudhi(likelihood):
    return lambda: gudhi.CubicalComplex(vertices=-likelihood).compute_persistence(2)


def with_ours(likelihood, threads=1):
    return partial(morse_mask, likelihood, threads=threads)


def real_maps():
    if not (maps.DATA / "fields").is_dir():
        print(f"The real maps are left out: {maps.DATA} lacks them. Set DMT_DATA.")
        return {}
    return {name: maps.real(name) for name in maps.REAL}


def extra_bytes_per_voxel(likelihood, threads):
    """In a fresh process, from Linux's record of its peak."""

    def kibibytes(key):
        return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])

    morse_mask(np.random.default_rng(0).random((12, 12, 12), np.float32))
    Path("/proc/self/clear_refs").write_text("5")
    before = kibibytes("VmRSS")
    morse_mask(likelihood, threads=threads)
    return 1024 * (kibibytes("VmHWM") - before) / likelihood.size


@published("performance", "peers")
def peers():
    import torch

    from nnunet_dmt import DMTLoss

    fields = {name: expit(logits) for name, (logits, _) in real_maps().items()}
    fields["tubes, 128³"] = expit(maps.tubes(CUBE)[0])
    morse_mask(fields["tubes, 128³"])
    heading("Measure", "Ours", "cripser", "GUDHI", "Result")
    for name, field in fields.items():
        rounds = 15 if field.ndim == 2 else 3
        ours, peer = best_times(with_ours(field), with_cripser(field), rounds=rounds)
        (slow,) = best_times(with_gudhi(field), rounds=1)
        row(
            f"Exact mask, one core: {name}",
            ms(ours),
            ms(peer),
            ms(slow),
            f"{peer / ours:.1f}× faster",
        )

    logits, target = two_patches(CUBE)
    both = [with_cripser(patch.numpy()) for patch in logits.softmax(1)[:, 1]]
    peer = best_times(*both, rounds=2).sum()
    for threads, title in ((1, "one core"), (2, "two cores")):
        torch.set_num_threads(threads)
        step = loss_step(DMTLoss(objective="connect", threads=threads), logits, target)
        (ours,) = best_times(step, rounds=10)
        title = f"`connect`, forward and backward, two 128³ patches of tubes, {title}"
        row(title, ms(ours), ms(peer), "", f"{peer / ours:.0f}× faster")

    volumes = {name: field for name, field in fields.items() if field.ndim == 3}
    for name, field in volumes.items():
        one, two = best_times(with_ours(field), with_ours(field, 2), rounds=12)
        row(f"Two threads against one: {name}", ms(two), "", "", f"{one / two:.2f}×")
    for name, field in (volumes | {"noise, 128³": maps.worst_cases(CUBE)["noise"]}).items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            extra = pool.submit(extra_bytes_per_voxel, field, 2).result()
        row(f"Extra memory, two threads: {name}", "", "", "", f"{extra:.0f} bytes a voxel")

    small = expit(maps.tubes((100,) * 3)[0])
    larger = {
        "ten copies": np.tile(small, (5, 2, 1)),
        "new tubes at 216³": expit(maps.tubes((216,) * 3)[0]),
    }
    for name, large in larger.items():
        first, second = best_times(with_ours(small), with_ours(large), rounds=5)
        result = f"{second / first:.1f}× the time"
        row(f"Ten times the voxels of tubes at 100³: {name}", ms(second), "", "", result)

    for shape, size in (((512, 512), "512²"), (CUBE, "128³")):
        for name, field in maps.worst_cases(shape).items():
            ours, peer = best_times(
                with_ours(field), with_cripser(field), rounds=7 if len(shape) == 2 else 1
            )
            row(
                f"Worst case, one core: {name}, {size}",
                ms(ours),
                ms(peer),
                "",
                f"{peer / ours:.1f}× faster" if ours <= peer else f"{ours / peer:.1f}× as long",
            )


@published("performance", "objectives")
def objectives():
    import torch

    from nnunet_dmt import DMTLoss

    torch.set_num_threads(1)
    batches = {
        name: (torch.tensor(odds)[None, None], torch.tensor(label)[None, None])
        for name, (odds, label) in real_maps().items()
    } | {"tubes, two 128³ patches": two_patches(CUBE)}
    heading("Forward and backward, one core", "`pairs`", "`connect`", "Ratio")
    for name, batch in batches.items():
        losses = (DMTLoss(objective=objective, threads=1) for objective in ("pairs", "connect"))
        pairs, connect = best_times(*(loss_step(loss, *batch) for loss in losses), rounds=8)
        ratio = connect / pairs
        row(name, ms(pairs), ms(connect), f"{ratio:.2f}")


@published("performance", "skipping")
def skipping():
    import torch

    from nnunet_dmt import DMTLoss

    heading(
        "Map",
        "Voxels swept",
        "Of the exact mask, kept",
        "Of its swept part, kept",
        "Ours in the exact mask",
        "Term, of the exact",
    )
    for name, (odds, label) in real_maps().items():
        logits, target = torch.tensor(odds).double()[None, None], torch.tensor(label)[None, None]

        def mask(exact, logits=logits, target=target):
            DMTLoss(objective="paper", exact=exact)(
                own := logits.clone().requires_grad_(), target
            ).backward()
            return own.grad[0, 0].numpy() != 0

        exact, ours, swept = mask(True), mask(False), (expit(odds) > 0.01) | label
        term = DMTLoss()(logits, target) / DMTLoss(exact=True)(logits, target)
        shares = (
            swept.mean(),
            ours[exact].mean(),
            ours[exact & swept].mean(),
            exact[ours].mean(),
            term,
        )
        row(name, *(f"{share:.1%}" for share in shares))


def steps():
    import loss_steps

    loss_steps.print_steps()


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, objectives, skipping, steps)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"Any of {', '.join(tables)}.")
    for table in parser.parse_args().tables or tables:
        tables[table]()
