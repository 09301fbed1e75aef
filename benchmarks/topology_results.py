"""Train the loss and its rivals, and write the tables and figures of docs/results.md.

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

import loss_arms  # isort: skip  # It sets nnU-Net's variables.

import torch
from filelock import FileLock, Timeout

import front_picture
import kept_scores
import unchanged_recipe
from labelled_sets import LOSS_SETS as SETS
from labelled_sets import SEEDS
from loss_arms import ARMS, MAIN_ARMS, PAPER_ARMS
from quick_networks import prepared
from results_figures import draw_masks, draw_trade_off
from results_tables import write_tables


def run(name, title, seed, as_planned):
    """Passes over a run that another worker has in hand."""
    torch.set_num_threads(1)
    claim = kept_scores.LOCKS / name / f"{title} {seed}{' as planned' * as_planned}.claim"
    with suppress(Timeout), FileLock(claim, blocking=False):
        print(f"{name}, seed {seed}: {title}", flush=True)
        loss_arms.tested(name, ARMS[title], seed, as_planned)


def runs(names, titles, seeds):
    """Seed by seed, so that the tables fill evenly."""
    for seed in seeds:
        for name in names:
            for arm in (*MAIN_ARMS, *(PAPER_ARMS if name == "isbi2012" else ())):
                if arm.title in titles:
                    yield name, arm.title, seed, False
                    if arm.title == "connect":
                        yield name, arm.title, seed, True


def discard(scores, runs_folder):
    (kept_scores.FOLDER / f"{scores}.json").unlink(missing_ok=True)
    shutil.rmtree(runs_folder, ignore_errors=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"Any of {', '.join(SETS)}.")
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=ARMS, metavar="TITLE")
    parser.add_argument("--seeds", nargs="*", type=int, choices=SEEDS, default=SEEDS)
    parser.add_argument("--workers", type=int, default=2, help="Runs at once, on one core each.")
    parser.add_argument("--pages-only", action="store_true", help="Show what has finished.")
    parser.add_argument("--afresh", action="store_true", help="Discard the sets' runs and scores.")
    arguments = parser.parse_args()
    names = arguments.sets or list(SETS)
    is_whole = arguments.arms is ARMS and not arguments.sets and arguments.seeds is SEEDS
    if arguments.afresh:
        for name in names:
            discard(name, loss_arms.branches.RUNS / name)
        if is_whole:
            discard(unchanged_recipe.SCORES, unchanged_recipe.RUNS)
    if not arguments.pages_only:
        for name in names:
            prepared(name)
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(arguments.workers, context) as pool:
            work = runs(names, arguments.arms, arguments.seeds)
            for future in [pool.submit(run, *task) for task in work]:
                future.result()
        if is_whole:
            subprocess.run([sys.executable, unchanged_recipe.__file__], check=True)
            front_picture.draw()
    write_tables()
    if arguments.pages_only or is_whole:
        draw_trade_off()
        draw_masks()


if __name__ == "__main__":
    main()
