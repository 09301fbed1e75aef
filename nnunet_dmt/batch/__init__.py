"""Predicting a folder of cases, so that no failure or interruption loses finished work."""

from nnunet_dmt.batch._cluster import ClusterPool
from nnunet_dmt.batch._pools import DevicePool, Pool, gpus_named
from nnunet_dmt.batch._run import Batch, BatchResult, predict_folder, run_once
from nnunet_dmt.batch._watch import Watcher

__all__ = [
    "Batch",
    "BatchResult",
    "ClusterPool",
    "DevicePool",
    "Pool",
    "Watcher",
    "gpus_named",
    "predict_folder",
    "run_once",
]
