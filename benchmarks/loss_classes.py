"""The term's device memory and time, by the number of classes.

    python benchmarks/loss_classes.py [memory] [time]

Memory is counted, tensor by tensor, so it does not depend on the machine. Times are CPU seconds on
one thread, in turns with cross-entropy's.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import torch
from torch.nn.functional import cross_entropy

from nnunet_dmt import DMTLoss
from pages import heading, published, row
from timing import best_times, loss_step, ms, two_patches

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from device_memory import StepMemory

GIB = 2**30
connecting = partial(DMTLoss, objective="connect")


def dealt(side, channels, form="tubes", dtype=torch.float32):
    """Logits and labels of two patches, with each cell of a grid given to one class.

    The classes are the same tubes throughout, or organs: balls that fill 38% of the volume.
    """
    two, target = two_patches((side,) * 3)
    odds = two[:, 1:] - two[:, :1]
    cells = 3 if channels <= 28 else 5
    places = torch.stack(
        torch.meshgrid(*[(torch.arange(side) + 0.5) * cells / side] * 3, indexing="ij")
    )
    z, y, x = places.long()
    owner = 1 + ((z * cells + y) * cells + x) % (channels - 1)
    if form == "organs":
        depth = (0.45 - (places % 1 - 0.5).norm(dim=0)) * side / cells
        odds, target = (3 * depth).clamp(-8, 8) + 0.2 * (odds + 8), (depth > 0).expand_as(target)
    logits = torch.full((2, channels, *owner.shape), -12.0, dtype=dtype)
    logits[:, 0] = 0
    logits.scatter_(1, owner.expand_as(target), odds.to(dtype))
    return logits, (target * owner).to(torch.int16)


@published("performance", "device memory")
def memory():
    heading(
        "Channels, two 128³ patches",
        "Stock step",
        "With the term",
        "With the paper's",
        "Calibration",
        "The term alone",
    )
    for channels in (2, 26, 118):
        counted = StepMemory(*dealt(128, channels, dtype=torch.float16))
        stock = counted.step(None)
        peaks = [
            counted.step(connecting()),
            counted.step(DMTLoss(objective="paper", exact=True)),
            counted.calibration(connecting()),
        ]
        alone = counted.term_alone(connecting())
        row(
            str(channels),
            f"{stock / GIB:.2f} GiB",
            *(f"{peak / stock - 1:+.1%}" for peak in peaks),
            f"{alone / GIB:.2f} GiB, {alone / counted.logits.numel():.1f} bytes a logit",
        )


@published("performance", "classes")
def times():
    torch.set_num_threads(1)
    heading("Channels, two 96³ patches, one core", "`DMTLoss`", "Cross-entropy", "Ratio")
    for channels, form in ((2, "tubes"), (28, "tubes"), (28, "organs"), (118, "tubes")):
        logits, labels = dealt(96, channels, form)
        ours, entropy = best_times(
            loss_step(connecting(threads=1), logits, labels),
            loss_step(cross_entropy, logits, labels[:, 0].long()),
            rounds=4,
            clock=time.process_time,
        )
        row(f"{channels}, {form}", ms(ours), ms(entropy), f"{ours / entropy:.2f}")


if __name__ == "__main__":
    tables = {"memory": memory, "time": times}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"Any of {', '.join(tables)}.")
    for table in parser.parse_args().tables or tables:
        tables[table]()
