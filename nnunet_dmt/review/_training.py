"""Reviewed cases, back into the dataset that the model was trained on."""

from collections.abc import Iterator

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.datasets import AddedCases, NewCase, add_cases
from nnunet_dmt.review._desk import Desk


def add_reviewed_cases(desk: Desk, dataset_id: int) -> AddedCases:
    """Those whose review is published."""
    reviewed = [each for each in desk.standings() if not each.review.is_blank]
    if pending := [each.record.case for each in reviewed if each.is_pending]:
        raise DMTError(f"The review of {pending[0]} is not published. Add --publish.")
    if not reviewed:
        raise DMTError(f"No case of {desk.folder.path} has been reviewed, so none was added.")

    def cases() -> Iterator[NewCase]:
        for record, *_ in reviewed:
            if record.cells and record.review and record.review.corrected_voxels:
                raise DMTError(
                    f"The cells of {record.case} lack its correction by hand, so none was added. "
                    "Correct their ids, and convert those with --instances."
                )
            case, inputs = desk.inputs.find(desk.entry(record.case))
            cells = desk.folder.path / record.cells.output if record.cells else None
            yield NewCase(case, inputs.whole, desk.folder.path / record.output, cells)

    bundle = desk.setup.bundle
    return add_cases(dataset_id, [*cases()], bundle.classes, bundle.background, desk.inputs.read)
