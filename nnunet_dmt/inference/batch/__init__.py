"""Predicting a folder of cases, so that no failure or interruption loses finished work."""

from nnunet_dmt.inference.batch._run import BatchResult, predict_folder

__all__ = ["BatchResult", "predict_folder"]
