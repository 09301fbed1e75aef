"""Which files make which cases; reading them, and pairing them with labels."""

from nnunet_dmt.cases._case import Case, Skipped, digest_of_text, output_name
from nnunet_dmt.cases._finding import DEFAULTS, Contents, find_cases, find_contents
from nnunet_dmt.cases._labels import is_outlines, labels_on, read_labels
from nnunet_dmt.cases._legends import Legend
from nnunet_dmt.cases._likelihood import read_likelihood
from nnunet_dmt.cases._pairs import Matches, find_pairs, match_cases
from nnunet_dmt.cases._read import only_case, read_case, read_image, unheeded
from nnunet_dmt.cases._roles import looks_like_a_mask
from nnunet_dmt.cases._rules import PairingRules
from nnunet_dmt.cases._scale import SharedScale, share_scale
from nnunet_dmt.cases._structures import is_reading, structure_names
from nnunet_dmt.cases._tree import (
    LEDGER_FOLDER,
    NAME_SUFFIX_DIGITS,
    UNEDITED_FOLDER,
    File,
    Tree,
    is_prediction_report,
    list_tree,
    stamp_of,
)
from nnunet_dmt.cases._words import says_label

__all__ = [
    "DEFAULTS",
    "LEDGER_FOLDER",
    "NAME_SUFFIX_DIGITS",
    "UNEDITED_FOLDER",
    "Case",
    "Contents",
    "File",
    "Legend",
    "Matches",
    "PairingRules",
    "SharedScale",
    "Skipped",
    "Tree",
    "digest_of_text",
    "find_cases",
    "find_contents",
    "find_pairs",
    "is_outlines",
    "is_prediction_report",
    "is_reading",
    "labels_on",
    "list_tree",
    "looks_like_a_mask",
    "match_cases",
    "only_case",
    "output_name",
    "read_case",
    "read_image",
    "read_labels",
    "read_likelihood",
    "says_label",
    "share_scale",
    "stamp_of",
    "structure_names",
    "unheeded",
]
