"""From a likelihood map to the edits that connect it."""

from nnunet_dmt.decoding._class_map import (
    DECODING_REACH,
    FREE,
    OWN,
    TAKEN,
    Changes,
    ClassMap,
    Edit,
    EditKind,
)
from nnunet_dmt.decoding._decoding import DEFAULT_DECODINGS, Decoding
from nnunet_dmt.decoding._fit import FIT_FILE, ClassFit, Fit, NamedScores
from nnunet_dmt.decoding._form import Form, Shape, form_of, form_of_shapes, measure_shape
from nnunet_dmt.decoding._margins import Margins
from nnunet_dmt.decoding._ranking import MOST_SUSPECTS, rank_weak_places
from nnunet_dmt.decoding._reconnect import reconnect
from nnunet_dmt.decoding._risk import Mending, Signs
from nnunet_dmt.decoding._search import Searches
from nnunet_dmt.decoding._suspects import WeakPlace, find_weak_places

__all__ = [
    "DECODING_REACH",
    "DEFAULT_DECODINGS",
    "FIT_FILE",
    "FREE",
    "MOST_SUSPECTS",
    "OWN",
    "TAKEN",
    "Changes",
    "ClassFit",
    "ClassMap",
    "Decoding",
    "Edit",
    "EditKind",
    "Fit",
    "Form",
    "Margins",
    "Mending",
    "NamedScores",
    "Searches",
    "Shape",
    "Signs",
    "WeakPlace",
    "find_weak_places",
    "form_of",
    "form_of_shapes",
    "measure_shape",
    "rank_weak_places",
    "reconnect",
]
