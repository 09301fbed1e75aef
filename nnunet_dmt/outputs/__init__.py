"""The output folder: the stored results, publishing them, and who owns which file."""

from nnunet_dmt.outputs._centreline_files import LabelTracing
from nnunet_dmt.outputs._claims import Claim, Job
from nnunet_dmt.outputs._entries import Fingerprint, output_stamp
from nnunet_dmt.outputs._folder import (
    CENTRELINES_FOLDER,
    SECONDS_BETWEEN_ATTEMPTS,
    OutputFolder,
    digest_of,
)
from nnunet_dmt.outputs._ledger import Ledger
from nnunet_dmt.outputs._measuring import Measuring
from nnunet_dmt.outputs._places import edit_map, edit_records, suspect_records
from nnunet_dmt.outputs._publisher import KeptError
from nnunet_dmt.outputs._recipes import Recipe
from nnunet_dmt.outputs._rendering import Rendering
from nnunet_dmt.outputs._report import (
    REPORT_FILES,
    gather,
    require_room_for_report,
    write_folder_report,
)
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.outputs._store import load_result

__all__ = [
    "CENTRELINES_FOLDER",
    "REPORT_FILES",
    "SECONDS_BETWEEN_ATTEMPTS",
    "Claim",
    "Fingerprint",
    "Job",
    "KeptError",
    "LabelTracing",
    "Ledger",
    "Measuring",
    "OutputFolder",
    "OutputRequest",
    "Recipe",
    "Rendering",
    "digest_of",
    "edit_map",
    "edit_records",
    "gather",
    "load_result",
    "output_stamp",
    "require_room_for_report",
    "suspect_records",
    "write_folder_report",
]
