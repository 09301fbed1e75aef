"""What the loss adds to a training step: measured on the CPU, and projected for a GPU."""

import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet
from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss

from nnunet_dmt import DMTLoss
from pages import heading, published, row
from rivals import RIVALS
from timing import best_times, loss_step, ms, two_patches

GPU_STEP, GPU_PATCH, GPU_CORES = 0.281, (80, 192, 160), 8
STEP_PATCH = (64, 64, 64)


def print_tables():
    _steps()
    _projection()


@published("performance", "step")
def _steps():
    """The network is nnU-Net's for this patch. Being untrained, it is blended with tube logits."""
    network = PlainConvUNet(
        1, 5, (32, 64, 128, 256, 320), torch.nn.Conv3d, 3, (1, 2, 2, 2, 2), 2, 2, 2, True,
        torch.nn.InstanceNorm3d, {"affine": True}, nonlin=torch.nn.LeakyReLU,
    )  # fmt: skip
    pixel = DC_and_CE_loss(
        {"do_bg": False, "ddp": False}, {}, dice_class=MemoryEfficientSoftDiceLoss
    )
    logits, target = two_patches(STEP_PATCH)
    (stock,) = best_times(
        lambda: pixel(logits + 1e-3 * network(logits[:, 1:]), target).backward(), rounds=2
    )
    terms = {f"`{name}`": DMTLoss(objective=name) for name in ("connect", "pairs")}
    terms["`paper`, exact"] = DMTLoss(objective="paper", exact=True)
    try:
        terms |= {name: RIVALS[name]() for name in ("clDice", "Betti matching")}
    except ImportError as error:
        print(f"The rivals are left out: {error}")
    heading(
        "Step on two 64³ patches, two cores", "The term, forward and backward", "Step", "Of stock's"
    )
    row("Stock nnU-Net", "", ms(stock), "1")
    for name, term in terms.items():
        (added,) = best_times(loss_step(term, logits, target), rounds=3)
        row(name, ms(added), ms(stock + added), f"{1 + added / stock:.3f}")


@published("performance", "projection")
def _projection():
    logits, target = two_patches(GPU_PATCH)
    pending = [DMTLoss(objective="connect", threads=n)._start(logits, target) for n in (1, 2)]
    one, two = best_times(*(job._select for job in pending), rounds=12)
    serial = max(0.0, 2 * two - one)
    many = serial + (one - serial) / GPU_CORES
    heading("Sweeps of two 80×192×160 patches", "Time", "Of a 281 ms step")
    for title, seconds in (("One core", one), ("Two cores", two), ("Eight cores, projected", many)):
        row(title, ms(seconds), f"{seconds / GPU_STEP:.0%}")
    copied = sum(piece.nbytes for piece in pending[0]._transfer.pieces)
    print(f"\nCopied from the device each step: {copied / 1e6:.1f} MB.")
