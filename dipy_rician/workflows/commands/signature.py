"""The arguments of a workflow's ``run``, from which DIPY's parser builds the flags and their help.

A workflow spells out those of DIPY's own command, in its order, and those that it alone has. The
rest follow from the declarations of the options, the flags and the outputs.
"""

from collections.abc import Callable, Collection

from dipy_rician.options import OPTIONS
from dipy_rician.support.declarations import Function, Option, documenting, taking
from dipy_rician.workflows.options.flags import FLAGS, FOR_SEVERAL
from dipy_rician.workflows.options.request import ON_BY_DEFAULT
from dipy_rician.workflows.subject.outputs import OUTPUTS

FILES = {
    "input_files": Option(None, f"The 4-D magnitude image. {FOR_SEVERAL}"),
    "bvalues_files": Option(None, "The b-values: one file, or a pattern with one for each image."),
    "bvectors_files": Option(
        None, "The gradient directions, likewise. For MRtrix's four-column table, give it for both."
    ),
    "mask_files": Option(
        None,
        "The voxels to fit, likewise; auto finds the brain or the body, and none fits all.",
    ),
    "out_dir": Option("", "The folder for the outputs."),
    "out_verdicts": Option("verdicts.tsv", "For several subjects, their verdicts, in out_dir."),
    "out_cohort_regions": Option("regions.tsv", "Likewise the means over all their regions."),
}
# A command takes files for these, where a model takes arrays and objects.
ON_THE_COMMAND_LINE = {
    "survey": "true looks at the scan before the fit, repairs what can be repaired, and decides "
    "each option that is not given. false fits every measurement as it is, as in the paper.",
    "runs": "If the scan was joined from runs: the number of volumes in each, such as 33 33, or a "
    "text file with a label for each volume (or a pattern of files). Each run gets its own S0.",
    "sigma": "The standard deviation of the raw scan's noise, if known: a number, or a NIfTI map "
    "(or a pattern of maps). Else each voxel has its own; for tensors, pooled estimates a smooth "
    "one.",
    "prior": "weak matters only near the noise floor, and flat is the paper's; in noisy data both "
    "give too low a kurtosis. learned is learned from each scan, and cohort once from all of them. "
    "auto learns one for all subjects of each protocol. Or the prior.json of an earlier run.",
}
RAISES = """
Raises
------
ValueError, OSError
    If an option or an input is wrong, or outputs exist, before any sampling.
RuntimeError
    At the end, if an output could not be written or some of several subjects failed; with
    `strict`, also if a verdict is not ok.
"""


def _flag_type(annotation: str) -> str:
    plain = annotation.removesuffix(" | None")
    if plain.startswith("Sequence"):
        return "variable float" if "float" in plain else "variable string"
    return plain if plain in ("bool", "int", "float") else "string"


def with_flags(signal_name: str, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Complete the signature and the docstring of a ``run`` that ends with ``**options``."""
    outputs = {
        f"out_{key}": Option(each.name, each.help, annotation="str | None")
        for key, each in OUTPUTS.items()
        if each.help and each.only in ("", signal_name)
    }
    reworded = {k: OPTIONS[k]._replace(help=text) for k, text in ON_THE_COMMAND_LINE.items()}
    for name in ON_BY_DEFAULT:
        reworded[name] = reworded.get(name, OPTIONS[name])._replace(annotation="bool | str")
    reworded["noise_extent"] = OPTIONS["noise_extent"]._replace(annotation="Sequence[float]")
    declared = OPTIONS | reworded | FLAGS | outputs | FILES
    flags = {name: each for name, each in declared.items() if name not in without}

    def complete(run: Function) -> Function:
        run = taking(flags, run)
        run.__doc__ = run.__doc__ and f"{documenting(flags, run, run.__doc__, _flag_type)}{RAISES}"
        return run

    return complete
