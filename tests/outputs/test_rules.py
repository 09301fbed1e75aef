from pathlib import Path

from nnunet_dmt.outputs._rules import RULES, STANDINGS


def test_the_manual_states_the_table_that_the_code_goes_by():
    lines = (Path(__file__).parents[2] / "docs/reports.md").read_text("utf-8").lower().splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    start = rows.index(["file", *STANDINGS[1:]])
    assert rows[start + 2 : start + 2 + len(RULES)] == [[k, *row[1:]] for k, row in RULES.items()]
