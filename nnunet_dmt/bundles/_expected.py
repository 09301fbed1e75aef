"""What a bundle expects of a case, as checks."""

from functools import partial
from pathlib import Path

from nnunet_dmt._support.documents import validate
from nnunet_dmt.bundles._bundle import Bundle
from nnunet_dmt.bundles._spacing import model_spacing
from nnunet_dmt.metrics import Connectivity, describe_connectivity
from nnunet_dmt.quality import Checks, Expectations, Rules, read_rules


def checks_for(bundle: Bundle, rules: Path | Rules | None, connectivity: Connectivity) -> Checks:
    describe_connectivity(connectivity, 2)  # Refuses an unknown one before any case is run.
    manifest = bundle.manifest
    in_pixels = manifest.model.spacing_from == "pixels"
    return Checks(
        bundle.classes,
        validate(Expectations, manifest.expectations, f"The expectations in {bundle.path}"),
        read_rules(rules, bundle.classes) if isinstance(rules, Path) else rules or Rules(),
        connectivity,
        None if in_pixels else manifest.training.median_spacing,
        manifest.training.intensities,
        manifest.model.slice_axis,
        partial(model_spacing, model=manifest.model),
        manifest.fit,
    )
