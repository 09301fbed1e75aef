"""nnU-Net's fingerprint, plans and preprocessing, followed by ours."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.planning._dataset import find_dataset_folder
from nnunet_dmt.training.planning._environment import planner_threads, prepare_environment
from nnunet_dmt.training.planning._folds import ensure_folds, require_same_folds
from nnunet_dmt.training.planning._log import PLAN_LOG, complaints, printing_to
from nnunet_dmt.training.planning._plans import PLANS_FILE, Plans
from nnunet_dmt.training.planning._pools import without_worker_processes
from nnunet_dmt.training.planning._sides import mirroring_warning
from nnunet_dmt.training.planning._small import shrink

_CONFIGURATIONS = ("2d", "3d_fullres", "3d_lowres")
_SMALL_BYTES = 16 * 2**20


def plan_dataset(
    dataset: str,
    *,
    configurations: Sequence[str] = (),
    planner: str = "ExperimentPlanner",
    gpu_memory: float | None = None,
    spacing: Sequence[float] | None = None,
    small: bool = False,
    processes: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Plans, Path]:
    """Our plans, with every warning of this run, and the path of nnU-Net's."""
    folders = prepare_environment(None)
    raw = find_dataset_folder(
        folders.raw, dataset, "Run `dmt-cli convert` first, or set nnUNet_raw."
    )
    number, preprocessed = int(raw.name[7:10]), folders.preprocessed / raw.name
    if (preprocessed / PLANS_FILE).exists():
        Plans.read(preprocessed / PLANS_FILE)  # A mistake in it is better found now.

    require_same_folds(raw, preprocessed)

    from nnunetv2.configuration import default_num_processes
    from nnunetv2.experiment_planning import plan_and_preprocess_api as nnunet

    from nnunet_dmt.training.planning._planning import plan_topology

    _require_planner(planner)
    log = preprocessed / PLAN_LOG
    processes = processes or (1 if _is_small(raw) else default_num_processes)
    volume_spacing = spacing if spacing and len(spacing) == 3 else None
    with printing_to(log), without_worker_processes() if processes == 1 else nullcontext():
        try:
            nnunet.extract_fingerprints(
                [number], num_processes=processes, check_dataset_integrity=True, verbose=False
            )
            with planner_threads():
                name = nnunet.plan_experiments(
                    [number], planner, gpu_memory, overwrite_target_spacing=volume_spacing
                )
        except (AssertionError, RuntimeError) as error:
            cause = " ".join([str(error).partition("Please check text")[0], *complaints(log)[:3]])
            raise DMTError(f"nnU-Net cannot plan {raw}: {cause} Its log is {log}.") from None
        path = preprocessed / f"{name}.json"
        nnunet_plans = read_document(path)
        planned = nnunet_plans["configurations"]
        chosen = _with_own_data(planned, configurations, raw)
        _adjust(planned, spacing, small, raw)
        write_json(path, nnunet_plans)
        counts = [min(processes, 4) if each == "3d_fullres" else processes for each in chosen]
        nnunet.preprocess([number], name, chosen, counts)

    description = read_document(raw / "dataset.json")
    ensure_folds(preprocessed, description["file_ending"])
    plans = plan_topology(preprocessed, nnunet_plans, progress)
    if sided := mirroring_warning(plans.fingerprint["classes"]):
        plans.warnings.append(sided)
    if "2d" in chosen and min(patch := planned["2d"]["patch_size"]) == 1:
        plans.warnings.append(
            f"The 2D patch is {patch[0]}×{patch[1]}, so the images are single slices that lie "
            "across it. Convert them with `dmt-cli convert`, each orientation on its own."
        )
    # `convert` has said so, and recorded, that its images have no voxel size.
    is_sizeless = description.get("nnunet_dmt", {}).get("spacing_known") is False
    said = [line for line in complaints(log) if not (is_sizeless and "no spacing file" in line)]
    plans.warnings += [f"nnU-Net's log says: {line}" for line in said[:5]]
    return plans, path


def _require_planner(name: str) -> None:
    from nnunetv2 import experiment_planning
    from nnunetv2.experiment_planning.plan_and_preprocess_api import ExperimentPlanner
    from nnunetv2.utilities.find_class_by_name import recursive_find_python_class

    package = experiment_planning.__name__
    found = recursive_find_python_class(experiment_planning.__path__[0], name, package)
    if not (isinstance(found, type) and issubclass(found, ExperimentPlanner)):
        known = [ExperimentPlanner]  # The search has imported them all.
        for planner in known:
            known += planner.__subclasses__()
        names = ", ".join(sorted({planner.__name__ for planner in known}))
        raise DMTError(f"nnU-Net has no planner {name}. Give --planner one of {names}.")


def _is_small(raw: Path) -> bool:
    """Whether one thread is done with the images before worker processes would have started."""
    if "dataset" in read_document(raw / "dataset.json"):  # It lists files that may lie anywhere.
        return False
    images = [file for file in raw.glob("imagesTr/*") if file.is_file()]
    return sum(file.stat().st_size for file in images) <= _SMALL_BYTES


def _with_own_data(planned: dict[str, Any], wanted: Sequence[str], raw: Path) -> list[str]:
    """The configurations to preprocess. One with no `data_identifier` reads its parent's data."""
    owners = []
    for name in wanted or [name for name in _CONFIGURATIONS if name in planned]:
        lineage = []
        while name in planned and name not in lineage and "data_identifier" not in planned[name]:
            lineage.append(name)
            name = planned[name].get("inherits_from", name)
        if name not in planned:
            raise DMTError(f"{raw.name} has no configuration {name}. Choose {', '.join(planned)}.")
        if name in lineage:
            raise DMTError(
                f"{raw.name}'s configuration {name} neither has nor inherits a data_identifier. "
                "Add one to nnU-Net's plans."
            )
        owners.append(name)
    return list(dict.fromkeys(owners))


def _adjust(
    planned: dict[str, Any], spacing: Sequence[float] | None, small: bool, raw: Path
) -> None:
    if spacing and len(spacing) == 3 and "3d_fullres" not in planned:
        raise DMTError(f"{raw.name} holds 2D images. Give --spacing two values, Y,X.")
    if spacing and len(spacing) != 3:
        planned["2d"]["spacing"] = list(spacing)
    if small:
        for configuration in planned.values():
            shrink(configuration)
