"""Sharing cores and measurements among the processes of a distributed training."""

import os
from typing import TypeVar

import torch
from torch import distributed

from nnunet_dmt._support.cpus import usable_cpus

Value = TypeVar("Value")


def world_size() -> int:
    in_group = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if in_group else 1


def is_first_rank() -> bool:
    """Among all machines. nnU-Net's `local_rank` may count within each."""
    return world_size() == 1 or distributed.get_rank() == 0


def cpus_of_this_rank() -> int:
    """An equal part of the cores, which the ranks on one machine have in common."""
    local_ranks = min(world_size(), torch.cuda.device_count() or world_size())
    declared = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun sets it.
    return max(1, usable_cpus() // max(1, int(declared) if declared.isdecimal() else local_ranks))


def from_all_ranks(values: list[Value]) -> list[Value]:
    """Every rank's values, in the same order on each. All ranks must call this together."""
    if world_size() == 1:
        return values
    gathered: list[list[Value]] = [[] for _ in range(world_size())]
    distributed.all_gather_object(gathered, values)
    return [value for part in gathered for value in part]
