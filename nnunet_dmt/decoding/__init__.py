"""From a likelihood map to the edits that connect it."""

from nnunet_dmt.decoding._candidates import Candidates
from nnunet_dmt.decoding._cells import (
    Cells,
    CellSearch,
    FragmentGraph,
    cell_numbers,
    cells,
    looked_up,
)
from nnunet_dmt.decoding._chances import (
    DEFAULT_WEIGHTS,
    Examples,
    Subject,
    chance_of,
    learn_weights,
)
from nnunet_dmt.decoding._choosing import Spanned, choose
from nnunet_dmt.decoding._chunks import chunk_sides
from nnunet_dmt.decoding._class_map import (
    DECODING_REACH,
    FREE,
    OWN,
    TAKEN,
    ClassMap,
    edit_id,
    grouped,
)
from nnunet_dmt.decoding._contacts import (
    ContactGraph,
    Contacts,
    link_contacts,
    sums_of_regions,
    voxels_of,
    wall_contacts,
)
from nnunet_dmt.decoding._decoding import LOOP_COST, Decoding, Parting, default_decoding, too_small
from nnunet_dmt.decoding._edits import (
    MOST_SUSPECTS,
    NO_VOXELS,
    Edit,
    EditKind,
    best_suspects,
    in_order_of_application,
)
from nnunet_dmt.decoding._evidence import PieceShapes
from nnunet_dmt.decoding._fit import FIT_FILE, CellFit, ClassFit, FastCost, Fit, NamedScores
from nnunet_dmt.decoding._form import Form, commonest_form, form_of
from nnunet_dmt.decoding._fragments import (
    Fragments,
    blank_sections,
    find_fragments,
    profiles_of,
    with_sections_filled,
)
from nnunet_dmt.decoding._likelihood import LabelScheme, LinearTaps, SparseMargins
from nnunet_dmt.decoding._pieces import Pieces, Strings, floor_of
from nnunet_dmt.decoding._reconnect import reconnect
from nnunet_dmt.decoding._risk import Mending, Signs, doubt_and_likelihood
from nnunet_dmt.decoding._search import Searches
from nnunet_dmt.decoding._spanning import (
    CLOSES_LOOP,
    JOINS,
    span_forest,
    trees_of,
    ways_from_the_largest,
)
from nnunet_dmt.decoding._suspects import find_suspects
from nnunet_dmt.decoding._tubes import Offer, TubeSearch, closed_by_the_threshold, gaps_above

__all__ = [
    "CLOSES_LOOP",
    "DECODING_REACH",
    "DEFAULT_WEIGHTS",
    "FIT_FILE",
    "FREE",
    "JOINS",
    "LOOP_COST",
    "MOST_SUSPECTS",
    "NO_VOXELS",
    "OWN",
    "TAKEN",
    "Candidates",
    "CellFit",
    "CellSearch",
    "Cells",
    "ClassFit",
    "ClassMap",
    "ContactGraph",
    "Contacts",
    "Decoding",
    "Edit",
    "EditKind",
    "Examples",
    "FastCost",
    "Fit",
    "Form",
    "FragmentGraph",
    "Fragments",
    "LabelScheme",
    "LinearTaps",
    "Mending",
    "NamedScores",
    "Offer",
    "Parting",
    "PieceShapes",
    "Pieces",
    "Searches",
    "Signs",
    "Spanned",
    "SparseMargins",
    "Strings",
    "Subject",
    "TubeSearch",
    "best_suspects",
    "blank_sections",
    "cell_numbers",
    "cells",
    "chance_of",
    "choose",
    "chunk_sides",
    "closed_by_the_threshold",
    "commonest_form",
    "default_decoding",
    "doubt_and_likelihood",
    "edit_id",
    "find_fragments",
    "find_suspects",
    "floor_of",
    "form_of",
    "gaps_above",
    "grouped",
    "in_order_of_application",
    "learn_weights",
    "link_contacts",
    "looked_up",
    "profiles_of",
    "reconnect",
    "span_forest",
    "sums_of_regions",
    "too_small",
    "trees_of",
    "voxels_of",
    "wall_contacts",
    "ways_from_the_largest",
    "with_sections_filled",
]
