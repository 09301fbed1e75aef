"""Topology checks, evaluation against labels, and their JSON, CSV and HTML reports."""

from nnunet_dmt.reports._checks import Checks
from nnunet_dmt.reports._evaluate import evaluate
from nnunet_dmt.reports._expectations import Expectations, measure_expectations
from nnunet_dmt.reports._files import failed_case, unpictured, without_pictures, write_report
from nnunet_dmt.reports._inspection import draw_inspection, structure_codes
from nnunet_dmt.reports._measure import Record, measure_label_file
from nnunet_dmt.reports._pictures import component_pictures
from nnunet_dmt.reports._rules import Rules, read_rules
from nnunet_dmt.reports._suspects import SUSPECT_KINDS, close_ups, markups, suspect_record
from nnunet_dmt.reports._wording import TITLES, counted, feature_names, show

__all__ = [
    "SUSPECT_KINDS",
    "TITLES",
    "Checks",
    "Expectations",
    "Record",
    "Rules",
    "close_ups",
    "component_pictures",
    "counted",
    "draw_inspection",
    "evaluate",
    "failed_case",
    "feature_names",
    "markups",
    "measure_expectations",
    "measure_label_file",
    "read_rules",
    "show",
    "structure_codes",
    "suspect_record",
    "unpictured",
    "without_pictures",
    "write_report",
]
