"""Build the signature and the docstring of a workflow's ``run``.

DIPY's parser makes a command's flags and help from those two. Both are generated here from the
declarations of the model, its options, the commands' flags and the outputs.
"""

from inspect import Parameter, Signature

from dipy_rician.model import BayesModel
from dipy_rician.options import OPTIONS
from dipy_rician.support.declarations import Option, declared_in, describe_parameter
from dipy_rician.workflows.atlases.atlas import ATLAS_OUTPUTS
from dipy_rician.workflows.options.flags import FLAGS, FOR_SEVERAL
from dipy_rician.workflows.options.request import ON_BY_DEFAULT
from dipy_rician.workflows.subject.output_names import default_metrics, known_metrics
from dipy_rician.workflows.subject.outputs import outputs_of

INPUT_FILES = {
    "input_files": f"The 4-D magnitude image. {FOR_SEVERAL}",
    "bvalues_files": "The b-values: one file, or a pattern with one for each image.",
    "bvectors_files": "The gradient directions: one file, or a pattern with one for each image. "
    "Give MRtrix's four-column table as both the b-values and the directions.",
    "mask_files": "The voxels to fit: one file, or a pattern with one for each image. Give auto "
    "to find the brain or the body, or none to fit every voxel.",
}
OUTPUT_FILES = {
    "out_dir": Option("", "The folder for the outputs."),
    "out_verdicts": Option("verdicts.tsv", "For several subjects, their verdicts, in out_dir."),
    "out_cohort_regions": Option(
        "regions.tsv", "For several subjects, the means over all their regions, in out_dir."
    ),
}
# The models accept these for the sake of DIPY's callers, but DIPY's commands do not have them.
PYTHON_ONLY = ("return_S0_hat", "min_signal", "step")
# These options have another help text on the command line, where they take files or words in place
# of arrays and objects.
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
# These flags set the fields of `SpatialPrior`, in the commands of models that can be regularised.
SPATIAL_FLAGS = {
    name: Option(None, text, annotation=f"{annotation} | None")
    for name, annotation, text in [
        ("eta", "float", "Fix the paper's eta, at order 2 or 4. What is not fixed is learned."),
        (
            "lam",
            "float",
            "Fix the paper's lambda, at order 2 or 4. Write a negative one as --lam=-1e6.",
        ),
        ("gamma", "float", "Fix the paper's gamma, at order 4."),
        (
            "spectrum",
            "Sequence[float | None]",
            "Fix the variance of neighbours' differences for each even degree; none learns one.",
        ),
        ("rho", "float", "Fix the precision of neighbours' differences in log S0."),
        (
            "smooth_s0",
            "bool | str",
            "true or false: whether to smooth S0 too. Unless given, edge does.",
        ),
        (
            "voxel_size",
            "Sequence[float]",
            "Three spacings for the regularization, in place of the header's.",
        ),
    ]
}
# This section ends the docstring of every ``run``.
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
    """Translate an annotation into the words that DIPY's parser knows."""
    plain = annotation.removesuffix(" | None")
    if plain.startswith("Sequence"):
        return "variable float" if "float" in plain else "variable string"
    return plain if plain in ("bool", "int", "float") else "string"


def _save_metrics(model: type[BayesModel]) -> Option:
    """Return the flag ``--save_metrics``, with a help text that lists this model's maps."""
    signal = model.signal_type()
    usual = default_metrics(signal)
    text = "Write only these maps, each with its standard deviation if it has one: "
    text += f"{', '.join(usual)}."
    if others := [name for name in known_metrics(type(signal)) if name not in usual]:
        text += f" It also takes {', '.join(others)}."
    return Option(None, text, annotation="Sequence[str] | None")


def flags_of(model: type[BayesModel]) -> dict[str, Option]:
    """Return the arguments of a model's command that follow its four input files, in order."""
    signal_type, command = model.signal_type, model.command
    flags = {"save_metrics": _save_metrics(model)} | declared_in(signal_type) | SPATIAL_FLAGS
    flags |= OPTIONS | FLAGS
    flags |= {name: OPTIONS[name]._replace(help=text) for name, text in ON_THE_COMMAND_LINE.items()}
    flags |= {name: flags[name]._replace(annotation="bool | str") for name in ON_BY_DEFAULT}
    flags["noise_extent"] = flags["noise_extent"]._replace(annotation="Sequence[float]")
    if most := command.most_peaks:
        flags["npeaks"] = flags["npeaks"]._replace(
            help=f"How many peaks each voxel has room for in the files. More than {most} count as "
            f"{most}. The first holds the main eigenvector."
        )
    for key, output in outputs_of(signal_type).items():
        if output.help:
            flags[f"out_{key}"] = Option(output.name, output.help, annotation="str | None")
    flags |= {f"out_{key}": each for key, each in ATLAS_OUTPUTS.items()} | OUTPUT_FILES

    # Where a model learns its prior by default, its command shares one among the subjects.
    prior = "auto" if signal_type.default_prior == "learned" else signal_type.default_prior
    for name, default in {"prior": prior, **command.defaults}.items():
        flags[name] = flags[name]._replace(default=default)
    absent = {*PYTHON_ONLY, *command.without}
    if signal_type.why_no_fields:
        absent |= {"regularization", "block_radius", "out_boundaries", *SPATIAL_FLAGS}
    return {name: flags[name] for name in (*command.positional, *flags) if name not in absent}


def signature_of(model: type[BayesModel]) -> Signature:
    """Return the signature of ``run``, whose positional arguments are those of DIPY's workflow."""
    positional, keyword = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
    parameters = [Parameter(name, positional) for name in ("self", *INPUT_FILES)]
    for name, flag in flags_of(model).items():
        kind = positional if name in model.command.positional else keyword
        parameters.append(Parameter(name, kind, default=flag.default, annotation=flag.annotation))
    return Signature(parameters, return_annotation=None)


def docstring_of(model: type[BayesModel]) -> str:
    """Return the numpydoc docstring of ``run``, which is also the command's help."""
    writes = "Writes the maps"
    if theirs := model.command.replaces:
        writes = f"Takes the arguments of {theirs} and writes its outputs"
    entries = [describe_parameter(name, "string", text) for name, text in INPUT_FILES.items()]
    entries += [
        describe_parameter(name, f"{_flag_type(flag.annotation)}, optional", flag.help)
        for name, flag in flags_of(model).items()
    ]
    return (
        f"Fit {model.signal_type.subject} under the exact Rice noise model, with uncertainty.\n\n"
        f"{writes}, and also posterior standard\n"
        f"deviations, the noise level, diagnostics and a report.\n\n"
        f"Parameters\n----------\n{''.join(entries)}{RAISES}"
    )
