from ._dataset import (
    class_names,
    evenly_spread,
    find_dataset_folder,
    foreground_classes,
    output_channels,
)
from ._environment import prepare_environment, variable_set
from ._fingerprint import Shape, measure_shape
from ._folds import ensure_folds, require_fold
from ._log import PLAN_LOG
from ._planning import check_resampling, plan_topology
from ._plans import PLANS_FILE, Plans
from ._pools import without_worker_processes
from ._preparing import plan_dataset
from ._settings import (
    CHANGEABLE_ON_RESUME,
    MEASURED,
    PAPER_OBJECTIVE,
    Schedule,
    Settings,
    from_environment,
    variable,
)
from ._sides import mirroring_warning

__all__ = [
    "CHANGEABLE_ON_RESUME",
    "MEASURED",
    "PAPER_OBJECTIVE",
    "PLANS_FILE",
    "PLAN_LOG",
    "Plans",
    "Schedule",
    "Settings",
    "Shape",
    "check_resampling",
    "class_names",
    "ensure_folds",
    "evenly_spread",
    "find_dataset_folder",
    "foreground_classes",
    "from_environment",
    "measure_shape",
    "mirroring_warning",
    "output_channels",
    "plan_dataset",
    "plan_topology",
    "prepare_environment",
    "require_fold",
    "variable",
    "variable_set",
    "without_worker_processes",
]
