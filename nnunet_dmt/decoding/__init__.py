"""From a likelihood map to the edits that connect it."""

from nnunet_dmt.decoding._cells import Cells, CellSearch, cells
from nnunet_dmt.decoding._chances import DEFAULT_WEIGHTS, Examples, Subject, learn_weights
from nnunet_dmt.decoding._class_map import DECODING_REACH, FREE, OWN, TAKEN, ClassMap, grouped
from nnunet_dmt.decoding._decoding import LOOP_COST, Decoding, Parting, default_decoding, too_small
from nnunet_dmt.decoding._edits import (
    MOST_SUSPECTS,
    NO_VOXELS,
    Edit,
    EditKind,
    best_suspects,
    in_order_of_application,
)
from nnunet_dmt.decoding._fit import FIT_FILE, CellFit, ClassFit, FastCost, Fit, NamedScores
from nnunet_dmt.decoding._form import Form, commonest_form, form_of
from nnunet_dmt.decoding._likelihood import LabelScheme, LinearTaps, SparseMargins
from nnunet_dmt.decoding._reconnect import reconnect
from nnunet_dmt.decoding._risk import Mending, Signs
from nnunet_dmt.decoding._search import Searches
from nnunet_dmt.decoding._suspects import find_suspects

__all__ = [
    "DECODING_REACH",
    "DEFAULT_WEIGHTS",
    "FIT_FILE",
    "FREE",
    "LOOP_COST",
    "MOST_SUSPECTS",
    "NO_VOXELS",
    "OWN",
    "TAKEN",
    "CellFit",
    "CellSearch",
    "Cells",
    "ClassFit",
    "ClassMap",
    "Decoding",
    "Edit",
    "EditKind",
    "Examples",
    "FastCost",
    "Fit",
    "Form",
    "LabelScheme",
    "LinearTaps",
    "Mending",
    "NamedScores",
    "Parting",
    "Searches",
    "Signs",
    "SparseMargins",
    "Subject",
    "best_suspects",
    "cells",
    "commonest_form",
    "default_decoding",
    "find_suspects",
    "form_of",
    "grouped",
    "in_order_of_application",
    "learn_weights",
    "reconnect",
    "too_small",
]
