"""Which files make which cases; reading them, and pairing them with labels."""

from nnunet_dmt.cases._case import Case, Skipped, digest_of_text, output_name
from nnunet_dmt.cases._finding import DEFAULTS, Contents, find_cases, find_contents
from nnunet_dmt.cases._ids import MANY_VALUES, UNLABELLED_ID, read_ids, unnamed_values
from nnunet_dmt.cases._labels import is_outlines, labels_on, read_labels
from nnunet_dmt.cases._legends import Legend
from nnunet_dmt.cases._likelihood import read_likelihood
from nnunet_dmt.cases._pairs import Matches, find_pairs, match_cases
from nnunet_dmt.cases._read import only_case, open_case, read_case, read_image, unheeded
from nnunet_dmt.cases._roles import looks_like_a_mask
from nnunet_dmt.cases._rules import PairingRules
from nnunet_dmt.cases._scale import SharedScale, share_scale
from nnunet_dmt.cases._structures import is_reading, structure_names
from nnunet_dmt.cases._tracings import Tracing, place_tracing
from nnunet_dmt.cases._tree import (
    CELLS_FOLDER,
    LEDGER_FOLDER,
    NAME_SUFFIX_DIGITS,
    UNEDITED_FOLDER,
    File,
    Tree,
    is_prediction_report,
    list_tree,
    output_folder_above,
    stamp_of,
)
from nnunet_dmt.cases._volumes import levels_of
from nnunet_dmt.cases._words import says_label

__all__ = [
    "CELLS_FOLDER",
    "DEFAULTS",
    "LEDGER_FOLDER",
    "MANY_VALUES",
    "NAME_SUFFIX_DIGITS",
    "UNEDITED_FOLDER",
    "UNLABELLED_ID",
    "Case",
    "Contents",
    "File",
    "Legend",
    "Matches",
    "PairingRules",
    "SharedScale",
    "Skipped",
    "Tracing",
    "Tree",
    "digest_of_text",
    "find_cases",
    "find_contents",
    "find_pairs",
    "is_outlines",
    "is_prediction_report",
    "is_reading",
    "labels_on",
    "levels_of",
    "list_tree",
    "looks_like_a_mask",
    "match_cases",
    "only_case",
    "open_case",
    "output_folder_above",
    "output_name",
    "place_tracing",
    "read_case",
    "read_ids",
    "read_image",
    "read_labels",
    "read_likelihood",
    "says_label",
    "share_scale",
    "stamp_of",
    "structure_names",
    "unheeded",
    "unnamed_values",
]
