"""The loss's tables in docs/results.md, from the runs that have finished."""

import loss_arms  # isort: skip  # It sets nnU-Net's variables.

import numpy as np

import unchanged_recipe
from kept_scores import kept
from labelled_sets import LOSS_SETS as SETS
from nnunet_dmt._support.atomic import write_text
from places import ROOT

PAGE = ROOT / "docs" / "results.md"
PLANNED = "connect, as planned"
TITLES = {
    "dice": "Dice",
    "component_error": "Matching error 0",
    "matching_1": "Matching error 1",
    "betti_1": "Betti error 1",
    "correct_routes": "Routes",
    "shortcuts": "Shortcuts",
    "voi": "VOI",
}
COLUMNS = {
    "tubes": (
        ("dice", "component_error", "correct_routes", "shortcuts"),
        ("dice", "component_error", "correct_routes"),
    ),
    "sheets": (
        ("dice", "component_error", "matching_1", "voi"),
        ("dice", "component_error", "voi"),
    ),
}


def results(name):
    """By arm, the test results of each seed that has finished."""
    found = {}
    for title, arm in loss_arms.ARMS.items():
        for own, as_planned in [(title, False), *[(PLANNED, True)] * (title == "connect")]:
            if runs := loss_arms.finished_tests(name, arm, as_planned):
                found[own] = runs
    return found


def spread(values, key):
    digits = 1 if key.endswith(("error", "_1")) else 3
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{deviation}"


def table(headings, rows):
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:], ""])


def raw_and_decoded(arms, own, form):
    columns = [
        (kind, key)
        for kind, keys in zip(("raw", "decoded"), COLUMNS[form], strict=True)
        for key in keys
    ]
    headings = [
        TITLES[key] if kind == "raw" else f"Decoded: {TITLES[key]}" for kind, key in columns
    ]
    rows = [
        [
            title + (f", ×{runs[0]['strength']:g}" if runs[0].get("strength", 1) != 1 else ""),
            len(runs),
            *(spread([run[kind][own][key] for run in runs], key) for kind, key in columns),
        ]
        for title, runs in arms.items()
    ]
    return table(["Arm", "Seeds", *headings], rows)


def not_run(name, titles, finished):
    missing = [title for title in titles if title not in finished]
    return [f"Not run on {name}: {'; '.join(missing)}.\n"] if missing else []


def of_sets():
    parts, main = [], {PLANNED, *(arm.title for arm in loss_arms.MAIN_ARMS)}
    for name, labelled in SETS.items():
        arms = {title: runs for title, runs in results(name).items() if title in main}
        for own in (classes := arms["stock"][0]["raw"] if "stock" in arms else {}):
            title = f"{name}, {own}" if len(classes) > 1 else name
            parts += [f"**{title}**\n", raw_and_decoded(arms, own, labelled.form)]
        parts += not_run(name, [arm.title for arm in loss_arms.MAIN_ARMS], arms)
    return "\n".join(parts)


def of_the_paper():
    titles = ("cross-entropy", "paper", *(arm.title for arm in loss_arms.PAPER_ARMS))
    keys, rows = ("dice", "betti_1", "matching_1", "voi"), []
    for title, runs in (arms := results("isbi2012")).items():
        if title in titles:
            clean = [spread([run["raw"]["foreground"][key] for run in runs], key) for key in keys]
            noisy = (
                spread(
                    [run["noisy"][str(noise)]["foreground"]["matching_1"] for run in runs],
                    "matching_1",
                )
                for noise in loss_arms.NOISES
            )
            rows.append([title, len(runs), *clean, *noisy])
    noises = (f"Matching error 1, {noise:.0%} noise" for noise in loss_arms.NOISES)
    headings = ["Arm", "Seeds", *(TITLES[key] for key in keys), *noises]
    return "\n".join([table(headings, rows), *not_run("isbi2012", titles, arms)])


def of_the_recipe():
    arms = kept(unchanged_recipe.SCORES)
    runs = {arm: [arms[arm]] for arm in unchanged_recipe.TRAINERS if arm in arms}
    return raw_and_decoded(runs, "foreground", "tubes")


def write_tables():
    """Each goes between the page's two comments of its name."""
    page = PAGE.read_text("utf-8")
    for name, make in (("sets", of_sets), ("paper", of_the_paper), ("recipe", of_the_recipe)):
        mark, text = f"<!-- {name} -->", make()
        print(text)
        before, _, after = page.split(mark)
        page = f"{before}{mark}\n\n{text}\n{mark}{after}"
    write_text(PAGE, page)
