"""Timing, for the loss's benchmarks."""

import time

import numpy as np

import maps


def best_times(*functions, rounds, clock=time.perf_counter):
    def seconds(function):
        start = clock()
        function()
        return clock() - start

    return np.min([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def ms(seconds):
    return f"{seconds * 1000:,.{int(seconds < 0.1)}f} ms"


def two_patches(shape):
    import torch

    odds, labels = (
        torch.tensor(np.stack(part))[:, None]
        for part in zip(*(maps.tubes(shape, seed) for seed in (0, 1)), strict=True)
    )
    return torch.cat([-odds / 2, odds / 2], 1), labels.to(torch.int16)


def loss_step(loss, logits, target):
    return lambda: loss(logits.detach().requires_grad_(), target).backward()
