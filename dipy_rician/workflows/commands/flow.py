"""The DIPY workflow behind each model's command.

`workflow_of` makes a workflow class from a model. Its ``run`` checks the arguments, finds the
subjects that the patterns match, and hands them to `run_cohort`.
"""

from dataclasses import replace
from typing import Any, ClassVar

from dipy.workflows.workflow import Workflow

from dipy_rician.model import BayesModel
from dipy_rician.workflows.cohort.run import run_cohort
from dipy_rician.workflows.cohort.subjects import find_subjects
from dipy_rician.workflows.cohort.tables import plan_tables
from dipy_rician.workflows.commands.signature import docstring_of, signature_of
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import read_request
from dipy_rician.workflows.subject.output_names import AUTO, can_unshrink, output_names
from dipy_rician.workflows.subject.paths import Subject

WORKFLOW_DOC = """The workflow of ``{command}``, which is used as DIPY's own workflows are.

Parameters
----------
output_strategy : {{"absolute", "append", "prepend"}}, optional
    How each subject's output folder follows from ``out_dir``, as in any DIPY workflow.
mix_names : bool, optional
    Start each output's name with the names of the inputs.
force : bool, optional
    Overwrite existing outputs.

Attributes
----------
last_generated_outputs : dict
    The first subject's outputs, under keys such as ``"out_fa"``.

Examples
--------
>>> flow = {name}()
>>> flow.run("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")  # doctest: +SKIP
"""


def _warn_of_a_shared_map(subjects: list[Subject]) -> None:
    """Warn if the first subject's outlier map is also another's, since outliers differ by scan."""
    first, *others = (subject.inputs.get("outlier_map") for subject in subjects)
    if first and first in others:
        logger.warning(
            f"Several subjects share the outlier map {first}. If each has its own, give "
            f"--outlier_map a pattern in quotes."
        )


class RicianFlow(Workflow):
    """The base class of the workflows that `workflow_of` makes."""

    model_type: ClassVar[type[BayesModel]]

    @classmethod
    def get_short_name(cls) -> str:
        """Return the prefix of this workflow's flags inside a combined workflow."""
        return cls.model_type.command.name.removeprefix("dipy_fit_")

    def _run(self, arguments: dict[str, Any]) -> None:
        """Fit the subjects. `arguments` has a value for each parameter of ``run``."""
        request = read_request(self.model_type, arguments)
        if request.prior.is_learned and can_unshrink(self.model_type.signal_type, arguments):
            request = replace(request, unshrunk=True)
        patterns = {
            "dwi": arguments["input_files"],
            "bvals": arguments["bvalues_files"],
            "bvecs": arguments["bvectors_files"],
            "mask": None if arguments["mask_files"] == AUTO else arguments["mask_files"],
            **request.extra_files,
        }
        if missing := [key for key in ("dwi", "bvals", "bvecs") if not patterns[key]]:
            raise ValueError(f"Give the path of the {missing[0]} file. Only the mask may be none.")
        subjects = find_subjects(
            {key: pattern for key, pattern in patterns.items() if pattern is not None},
            output_names(arguments, request),
            arguments["out_dir"],
            self._output_strategy,
            self._mix_names,
            request.checkpoint,
            request.prior.file,
            request.raw or (),
            bool(request.atlas_check),
        )
        _warn_of_a_shared_map(subjects)
        self.flat_outputs = [
            path for each in subjects for path in (*each.outputs.values(), *each.atlas_outputs)
        ]
        # A given prior that already lies where it would be written is not among the outputs.
        first = {"prior": request.prior.file} if request.prior.file else {}
        first |= subjects[0].outputs
        for atlas in subjects[0].atlases:
            first |= atlas.outputs
        self.last_generated_outputs = {f"out_{key}": path for key, path in first.items()}
        tables = plan_tables(subjects, arguments, self._output_strategy)
        run_cohort(subjects, request, force=self._force_overwrite, tables=tables)


def workflow_of(model: type[BayesModel]) -> type[RicianFlow]:
    """Make the workflow behind a model's command, such as ``ReconstRicianDkiFlow``."""
    signature, command = signature_of(model), model.command
    words = command.name.removeprefix("dipy_fit_").split("_")
    name = f"Reconst{''.join(map(str.capitalize, words))}Flow"

    def run(self: RicianFlow, *args: Any, **kwargs: Any) -> None:
        call = signature.bind(self, *args, **kwargs)
        call.apply_defaults()
        self._run(call.arguments)

    run.__signature__, run.__doc__ = signature, docstring_of(model)  # type: ignore[attr-defined]
    members = {
        "model_type": model,
        "run": run,
        "__doc__": WORKFLOW_DOC.format(command=command.name, name=name),
        "__module__": "dipy_rician.workflows",
    }
    return type(name, (RicianFlow,), members)
