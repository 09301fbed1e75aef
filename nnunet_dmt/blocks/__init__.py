"""One volume that is larger than memory, in blocks, on Dask.

    copy -> survey -> network -> decode, cells -> review's verdicts -> count, write, trace

Workers read their blocks from a shared disk, and leave each result there as a file. The client
only joins graphs: of pieces, bridges, fragments of cells, and branches.
"""

from nnunet_dmt.blocks._crews import (
    DaskCrew,
    InlineCrew,
    Network,
    Opaque,
    loaded_predictor,
    local_crew,
    workers_of,
)
from nnunet_dmt.blocks._excerpts import Excerpts
from nnunet_dmt.blocks._prediction import Blockwise, objection_to_blocks, predict_in_blocks
from nnunet_dmt.blocks._store import lowered
from nnunet_dmt.blocks._tasks import Crew

__all__ = [
    "Blockwise",
    "Crew",
    "DaskCrew",
    "Excerpts",
    "InlineCrew",
    "Network",
    "Opaque",
    "loaded_predictor",
    "local_crew",
    "lowered",
    "objection_to_blocks",
    "predict_in_blocks",
    "workers_of",
]
