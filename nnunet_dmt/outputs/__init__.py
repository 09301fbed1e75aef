"""The output folder: the stored results, publishing them, and who owns which file."""

from nnunet_dmt.outputs._centreline_files import LabelTracing
from nnunet_dmt.outputs._claims import Claim, Job
from nnunet_dmt.outputs._entries import Entry, Fingerprint, input_stamp, output_stamp
from nnunet_dmt.outputs._evidence import with_evidence
from nnunet_dmt.outputs._folder import (
    BLOCKS,
    BRANCHES,
    CENTRELINES_FOLDER,
    EDITED,
    FINISHED,
    RESULT,
    SECONDS_BETWEEN_ATTEMPTS,
    OutputFolder,
    digest_of,
    locked,
)
from nnunet_dmt.outputs._ledger import Ledger
from nnunet_dmt.outputs._measuring import Measuring, centreline_file, write_traced
from nnunet_dmt.outputs._places import (
    edit_map,
    edit_records,
    result_warnings,
    review_facts,
    review_warnings,
    suspect_records,
)
from nnunet_dmt.outputs._publisher import KeptError
from nnunet_dmt.outputs._recipes import Recipe
from nnunet_dmt.outputs._rendering import Rendering
from nnunet_dmt.outputs._report import (
    REPORT_FILES,
    gather,
    refresh_folder_report,
    require_room_for_report,
    write_folder_report,
)
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.outputs._reviews import Correction, Review, ReviewLog
from nnunet_dmt.outputs._setup import Setup
from nnunet_dmt.outputs._store import Origin, blocks_of, load_result, save_result

__all__ = [
    "BLOCKS",
    "BRANCHES",
    "CENTRELINES_FOLDER",
    "EDITED",
    "FINISHED",
    "REPORT_FILES",
    "RESULT",
    "SECONDS_BETWEEN_ATTEMPTS",
    "Claim",
    "Correction",
    "Entry",
    "Fingerprint",
    "Job",
    "KeptError",
    "LabelTracing",
    "Ledger",
    "Measuring",
    "Origin",
    "OutputFolder",
    "OutputRequest",
    "Recipe",
    "Rendering",
    "Review",
    "ReviewLog",
    "Setup",
    "blocks_of",
    "centreline_file",
    "digest_of",
    "edit_map",
    "edit_records",
    "gather",
    "input_stamp",
    "load_result",
    "locked",
    "output_stamp",
    "refresh_folder_report",
    "require_room_for_report",
    "result_warnings",
    "review_facts",
    "review_warnings",
    "save_result",
    "suspect_records",
    "with_evidence",
    "write_folder_report",
    "write_traced",
]
