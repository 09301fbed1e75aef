"""Train the loss and its rivals, and write the tables of docs/results.md and the README's picture.

    python benchmarks/topology_results.py [SET ...] [--arms TITLE ...] [--workers 2]

Every finished run's scores are kept in benchmarks/scores, so the command can be stopped and started
again, or run twice at once. `--afresh` discards them first.
Weights and decodings are chosen on the validation cases; the test cases only score what was chosen.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import loss_runs  # isort: skip  # It sets nnU-Net's variables.

import torch
from filelock import FileLock, Timeout

import front_picture
import kept_scores
import unchanged_recipe
from labelled_sets import SEEDS
from loss_arms import COMPARED, HEADLINE
from quick_networks import prepared
from results_tables import write_tables

SETS = [*(COMPARED | HEADLINE)]


def run(name, seed, titles):
    """All arms of one warm-up, but for those that another worker has in hand."""
    torch.set_num_threads(1)
    tasks = [
        (score, arm)
        for score, arms in ((loss_runs.compared, COMPARED), (loss_runs.headline, HEADLINE))
        for arm in arms.get(name, ())
        if not titles or arm.title in titles
    ]
    if all(f"{arm.key}: {score.__name__} {seed}" in kept_scores.kept(name) for score, arm in tasks):
        return
    loss_runs.hold_to_one_warm_up(name, seed)
    for score, arm in tasks:
        claim = kept_scores.LOCKS / name / f"{arm.key} {seed}.claim"
        with suppress(Timeout), FileLock(claim, blocking=False):
            print(f"{name}, seed {seed}: {arm.title}", flush=True)
            score(name, arm, seed)


def discard(scores, runs_folder):
    (kept_scores.FOLDER / f"{scores}.json").unlink(missing_ok=True)
    shutil.rmtree(runs_folder, ignore_errors=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"Any of {', '.join(SETS)}.")
    parser.add_argument("--arms", nargs="*", metavar="TITLE")
    parser.add_argument("--seeds", nargs="*", type=int, choices=SEEDS, default=SEEDS)
    parser.add_argument("--workers", type=int, default=2, help="Runs at once, on one core each.")
    parser.add_argument("--pages-only", action="store_true", help="Show what has finished.")
    parser.add_argument("--afresh", action="store_true", help="Discard the sets' runs and scores.")
    arguments = parser.parse_args()
    names = arguments.sets or SETS
    is_whole = not (arguments.arms or arguments.sets) and arguments.seeds is SEEDS
    if arguments.afresh:
        for name in names:
            discard(name, loss_runs.branches.RUNS / name)
        if is_whole:
            discard(unchanged_recipe.SCORES, unchanged_recipe.RUNS)
    if not arguments.pages_only:
        for name in names:
            prepared(name)
        with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
            work = [(name, seed, arguments.arms) for seed in arguments.seeds for name in names]
            for future in [pool.submit(run, *task) for task in work]:
                future.result()
        if is_whole:
            subprocess.run([sys.executable, unchanged_recipe.__file__], check=True)
            front_picture.draw()
    write_tables()


if __name__ == "__main__":
    main()
