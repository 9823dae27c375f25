"""What both workflows do with their arguments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dipy.workflows.workflow import Workflow

from dipy_rician.model import BayesModel
from dipy_rician.workflows.cohort.run import run_cohort
from dipy_rician.workflows.cohort.subjects import find_subjects
from dipy_rician.workflows.cohort.tables import plan_tables
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import read_request
from dipy_rician.workflows.subject.output_names import AUTO, can_unshrink, output_names
from dipy_rician.workflows.subject.paths import Subject


def _warn_of_a_shared_map(subjects: list[Subject]) -> None:
    first, *others = (subject.inputs.get("outlier_map") for subject in subjects)
    if first and first in others:
        logger.warning(
            f"Several subjects share the outlier map {first}. If each has its own, give "
            f"--outlier_map a pattern in quotes."
        )


class RicianFlow(Workflow):
    """A subclass has a ``run`` that is `with_flags`, and passes its arguments on."""

    def _run(self, model_type: Callable[..., BayesModel], arguments: dict[str, Any]) -> None:
        """`arguments` are the local variables of ``run``."""
        arguments = arguments | arguments["options"]
        request = read_request(model_type, arguments)
        if request.prior.is_learned and can_unshrink(arguments):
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
        )
        _warn_of_a_shared_map(subjects)
        self.flat_outputs = [path for subject in subjects for path in subject.outputs.values()]
        first = {"prior": request.prior.file} if request.prior.file else {}  # if it is in place
        first |= subjects[0].outputs
        self.last_generated_outputs = {f"out_{key}": path for key, path in first.items()}
        tables = plan_tables(subjects, arguments, self._output_strategy)
        run_cohort(subjects, request, force=self._force_overwrite, tables=tables)
