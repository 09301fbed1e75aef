"""Other topology losses, each as a function of two-class logits and labels (B, 1, ...)."""

from functools import reduce

import numpy as np
import torch
from skimage.morphology import dilation, skeletonize
from torch.nn.functional import cross_entropy


def from_topolosses(name, **options):
    from topolosses import losses

    loss = getattr(losses, name)(softmax=True, use_base_loss=False, **options)
    return lambda logits, labels: loss(logits, torch.cat([labels == 0, labels == 1], 1).float())


def soft_cldice(rounds=5):
    """Shit et al. 2021. topolosses has it for planes; for volumes it is written out here."""
    planes = from_topolosses("CLDiceLoss", iter_=rounds, batch=True)

    def along(volume, axis, pick):
        first, last, size = (
            volume.narrow(axis, 0, 1),
            volume.narrow(axis, -1, 1),
            volume.shape[axis],
        )
        padded = torch.cat([first, volume, last], axis)
        return pick(volume, pick(padded.narrow(axis, 0, size), padded.narrow(axis, 2, size)))

    def skeleton(volume):
        found = torch.zeros_like(volume)
        for _ in range(rounds + 1):
            opened = eroded = reduce(
                torch.minimum, (along(volume, axis, torch.minimum) for axis in (1, 2, 3))
            )
            for axis in (1, 2, 3):
                opened = along(opened, axis, torch.maximum)
            found, volume = found + (volume - opened).relu() * (1 - found), eroded
        return found

    def loss(logits, labels):
        if logits.ndim == 4:
            return planes(logits, labels)
        masks = logits.softmax(1)[:, 1], labels[:, 0].float()
        precision, recall = (
            ((thin * other).sum() + 1e-5) / (thin.sum() + 1e-5)
            for thin, other in zip(map(skeleton, masks), masks[::-1], strict=True)
        )
        return 1 - 2 * precision * recall / (precision + recall)

    return loss


def skeleton_recall(logits, labels):
    """Kirchhoff et al. 2024: soft recall on the label's skeleton, widened by two voxels."""
    masks = labels[:, 0].numpy() > 0
    tubes = torch.from_numpy(np.stack([dilation(dilation(skeletonize(m))) & m for m in masks]))
    return -((logits.softmax(1)[:, 1] * tubes).sum() + 1e-5) / (tubes.sum() + 1e-5)


def reweighted_entropy(logits, labels):
    """The paper's control: more cross-entropy on all of the structure, critical or not."""
    return (cross_entropy(logits, labels[:, 0].long(), reduction="none") * labels[:, 0]).mean()


# By name: how to make the loss, and the weights to choose from.
RIVALS = {
    "clDice": (soft_cldice, (0.3, 1, 3)),
    "Skeleton Recall": (lambda: skeleton_recall, (0.1, 0.3, 1)),
    "re-weighted CE": (lambda: reweighted_entropy, (0.3, 1, 3)),
    "Betti matching": (lambda: from_topolosses("BettiMatchingLoss"), (0.01, 0.03, 0.1)),
    "TopoLoss": (lambda: from_topolosses("HutopoLoss"), (0.01, 0.03, 0.1)),
}
