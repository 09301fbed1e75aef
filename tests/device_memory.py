"""The peak memory of an nnU-Net step on a GPU, counted without one.

The network and the pixel loss run on the meta device, which has shapes but no data, in the
precisions of CUDA's autocast. The term depends on the data, so it runs on given logits, which
stand in for the network's. Every tensor counts while it lives, except what goes to the CPU.
"""

import weakref
from unittest.mock import patch

import numpy as np
import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet
from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
from nnunetv2.training.loss.deep_supervision import DeepSupervisionWrapper
from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nnunet_dmt.training.loss import Rehearsal, StepLoss, _transfer, calibrate

FEATURES = (32, 64, 128, 256, 320, 320)


class Counter(TorchDispatchMode):
    def __init__(self, held=0):
        super().__init__()
        self.sizes, self.now, self.peak = {}, held, held

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation is torch.ops.aten._local_scalar_dense.default and arguments[0].is_meta:
            return 1.0
        result = operation(*arguments, **options or {})
        given = {id(storage) for storage in _storages((arguments, options))}
        for storage in _storages(result):
            if id(storage) not in given:
                self.add(storage)
        return result

    def add(self, storage):
        if id(storage) not in self.sizes:
            self.sizes[id(storage)] = storage.nbytes()
            self.now += storage.nbytes()
            self.peak = max(self.peak, self.now)
            weakref.finalize(storage, self.release, id(storage))

    def release(self, key):
        self.now -= self.sizes.pop(key, 0)

    def run(self, function):
        def pack_for_the_cpu(*arguments, pack=_transfer._pack):
            piece, labelled = pack(*arguments)
            self.release(id(piece.untyped_storage()))
            return piece, labelled

        with self, patch.object(_transfer, "_pack", pack_for_the_cpu):
            function()
        return self.peak


def _storages(tree):
    return [leaf.untyped_storage() for leaf in tree_leaves(tree) if torch.is_tensor(leaf)]


class _StandIn(torch.autograd.Function):
    """`value` takes the place of `tensor` on another device. It and its gradient count once."""

    @staticmethod
    def forward(context, tensor, value, counter):
        context.device, context.counter = tensor.device, counter
        return value.detach()

    @staticmethod
    def backward(context, gradient):
        context.counter.release(id(gradient.untyped_storage()))
        return torch.ones_like(gradient, device=context.device), None, None


class StepMemory:
    """Peaks in bytes, for `logits` (B, C, D, H, W) in half precision and their `labels`."""

    def __init__(self, logits, labels, features=FEATURES):
        self.logits, self.labels, stages = logits, labels, len(features)
        with torch.device("meta"):
            self.network = PlainConvUNet(
                1, stages, features, torch.nn.Conv3d, 3, (1, *[2] * (stages - 1)), 2,
                logits.shape[1], 2, True, torch.nn.InstanceNorm3d, {"affine": True},
                nonlin=torch.nn.LeakyReLU, nonlin_kwargs={"inplace": True}, deep_supervision=True,
            ).half()  # fmt: skip
        dice = {"do_bg": False, "ddp": False, "batch_dice": False}
        both = DC_and_CE_loss(dice, {}, dice_class=MemoryEfficientSoftDiceLoss)
        # CUDA's autocast goes from half to float within the softmax.
        both.dc.apply_nonlin = lambda x: torch._softmax(x, 1, True)
        both.ce.forward = lambda x, y: torch.nn.functional.nll_loss(
            x.log_softmax(1).float(), y.long()
        )
        weights = np.append(0.5 ** np.arange(stages - 2), 0)
        self.pixel = DeepSupervisionWrapper(both, weights / weights.sum())

    def step(self, term):
        def run(loss, forward):
            loss.active = term is not None
            forward(None).backward()

        return self._count(term, run)

    def calibration(self, term):
        def run(loss, forward):
            calibrate(Rehearsal(self.network, loss, forward), lambda: [{}], {})

        with patch.object(torch, "autocast", lambda *_, **__: torch.enable_grad()):  # Not on meta.
            return self._count(term, run)

    def term_alone(self, term):
        logits = self.logits.detach().requires_grad_()
        return Counter().run(lambda: torch.autograd.grad(term(logits, self.labels), logits))

    def _count(self, term, run):
        self.network.zero_grad()
        # The weights and their momentum, in float32.
        counter = Counter(held=8 * sum(weight.numel() for weight in self.network.parameters()))
        output = []

        def pixel(levels, _):
            first = _StandIn.apply(levels[0], output[0], counter)
            labels = self.labels.to("meta")
            targets = [labels[..., :: 2**n, :: 2**n, :: 2**n] for n in range(len(levels))]
            value = self.pixel([first, *levels[1:]], targets)
            return _StandIn.apply(value, torch.ones(()), counter)

        def forward(_):
            output.clear()
            output.extend(
                self.network(torch.empty_like(self.labels, dtype=torch.half, device="meta"))
            )
            return loss([_StandIn.apply(output[0], self.logits, counter), *output[1:]], self.labels)

        loss = StepLoss(pixel, term)
        return counter.run(lambda: run(loss, forward))
