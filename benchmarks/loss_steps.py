"""What the loss adds to a training step on the CPU."""

import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet
from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss

from nnunet_dmt import DMTLoss
from pages import heading, published, row
from rivals import RIVALS
from timing import best_times, loss_step, ms, two_patches

STEP_PATCH = (64, 64, 64)


@published("performance", "step")
def print_steps():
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
