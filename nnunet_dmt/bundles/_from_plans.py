"""nnU-Net's resampling functions in the manifest's terms, for `export` and `fit` alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.bundles._manifest import Resampling

_TORCH_ORDERS = {"nearest-exact": 0, "linear": 1}


def resampling_in(plan: Mapping[str, Any], role: str, folder: Path) -> Resampling:
    """Of "data", "seg" or "probabilities", in a configuration of the model in `folder`."""
    function, arguments = plan[f"resampling_fn_{role}"], dict(plan[f"resampling_fn_{role}_kwargs"])
    if function == "no_resampling_hack":
        return Resampling(method="none")
    spec = {"anisotropy": arguments.pop("separate_z_anisotropy_threshold", 3)}
    if function == "resample_data_or_seg_to_shape":
        spec |= {
            "order": arguments.pop("order", 3),
            "order_z": arguments.pop("order_z", 0),
            "separate_z": arguments.pop("force_separate_z", False),
        }
    elif function == "resample_torch_fornnunet":
        for mode, allowed in (("mode", ["linear"]), ("aniso_axis_mode", list(_TORCH_ORDERS))):
            if arguments.setdefault(mode, allowed[0]) not in allowed:
                refuse_model(folder, f"{function} with {mode}={arguments[mode]}")
        thrifty = arguments.pop("memefficient_seg_resampling", False)
        spec |= {
            "method": "torch",
            "order": _TORCH_ORDERS[arguments.pop("mode")],
            "order_z": _TORCH_ORDERS[arguments.pop("aniso_axis_mode")],
            "separate_z": arguments.pop("force_separate_z", None),
            "label_rule": "majority" if thrifty else "argmax",
        }
        for without_effect in ("num_threads", "device"):
            arguments.pop(without_effect, None)
    else:
        refuse_model(folder, f"the resampling function {function}")
    if bool(arguments.pop("is_seg", False)) != (role == "seg"):
        refuse_model(folder, f"resampling_fn_{role} with is_seg={role != 'seg'}")
    if arguments:
        refuse_model(folder, f"{function} with the argument {', '.join(arguments)}")
    return validate(Resampling, spec, folder / "plans.json")


def refuse_model(folder: Path, what: str) -> NoReturn:
    raise DMTError(
        f"{folder} uses {what}, which a bundle cannot reproduce. "
        "Predict with nnUNetv2_predict, or train with nnU-Net's own components."
    )
