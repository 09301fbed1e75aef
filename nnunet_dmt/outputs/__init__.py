"""The output folder: the stored results, publishing them, and who owns which file."""

from nnunet_dmt.outputs._centreline_files import CENTRELINES_FOLDER, trace_label_files
from nnunet_dmt.outputs._claims import Claim, KeptError
from nnunet_dmt.outputs._entries import Fingerprint, digest_of, output_stamp
from nnunet_dmt.outputs._evidence import trace_prediction
from nnunet_dmt.outputs._ledger import SECONDS_BETWEEN_ATTEMPTS, Ledger
from nnunet_dmt.outputs._places import edit_map, edit_records, suspect_records
from nnunet_dmt.outputs._report import gather, write_folder_report
from nnunet_dmt.outputs._request import OutputRequest

__all__ = [
    "CENTRELINES_FOLDER",
    "SECONDS_BETWEEN_ATTEMPTS",
    "Claim",
    "Fingerprint",
    "KeptError",
    "Ledger",
    "OutputRequest",
    "digest_of",
    "edit_map",
    "edit_records",
    "gather",
    "output_stamp",
    "suspect_records",
    "trace_label_files",
    "trace_prediction",
    "write_folder_report",
]
