"""One report in three forms: JSON for programs, CSV for spreadsheets, HTML for people."""

from pathlib import Path

from nnunet_dmt._support.atomic import write_json, write_text
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.reports._page import render_page
from nnunet_dmt.reports._records import GridFacts, PredictedCase, PredictionReport, Report
from nnunet_dmt.reports._tables import as_csv


def write_report(folder: Path, stem: str, report: Report) -> JSONObject:
    """Returns the content of the JSON file."""
    content = report_as_json(report)
    write_json(folder / f"{stem}.json", content)
    write_text(folder / f"{stem}.csv", _table(report))
    write_text(folder / f"{stem}.html", render_page(report))
    return content


def report_as_json(report: Report) -> JSONObject:
    cases = [case.without_pictures() for case in report.cases]
    return report.model_copy(update={"cases": cases}).as_json()


def _table(report: Report) -> str:
    """A row for each case and class. A list of values becomes a column for each dimension."""
    rows: list[dict[str, object]] = []
    for case in report.cases:
        by_class = {name: values.as_json() for name, values in case.classes.items() if values}
        for name, measured in (by_class or {"": {}}).items():
            row: dict[str, object] = {"case": case.case, "status": case.status, "class": name}
            for key, value in measured.items():
                if isinstance(value, list):
                    row |= {f"{key}_{dimension}": part for dimension, part in enumerate(value)}
                else:
                    row[key] = value
            row["connectivity"] = case.connectivity if isinstance(case, GridFacts) else ""
            row["reasons"] = " ".join(case.reasons)
            if isinstance(case, PredictedCase):
                row["risk"] = case.risk
                if totals := (case.centrelines or {}).get(name):
                    row |= totals.model_dump(include={"length", "branches", "ends"})
                    row["unit"] = case.length_unit
                row |= case.dicom_fields or {}
                if case.review and not case.review.is_blank:
                    row["reviewed_by"] = "; ".join(case.review.reviewers)
                if case.cells:
                    row["cells"] = case.cells.count
                if case.edits is not None:
                    row["edits"] = sum(edit.class_name == name for edit in case.edits)
            rows.append(row)
    for skip in report.skipped if isinstance(report, PredictionReport) else ():
        rows.append({"case": skip.name, "status": "skipped", "class": "", "reasons": skip.reason})
    widest = max(rows, key=len, default=dict.fromkeys(["case", "status", "class"]))
    columns = dict.fromkeys(key for row in [widest, *rows] for key in row)
    return as_csv(columns, rows)
