"""Each option is declared once, and a fit keeps those that it was made with."""

import pickle
import pydoc
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from fits import masked_fit, white_matter
from subjects import write_subject
from tissue import TWO_SHELLS, kurtosis_fit

import dipy_rician
from dipy_rician import (
    RicianBayesModel,
    RicianKurtosisModel,
    SpatialPrior,
    load_fit,
    regions,
    tracking,
    viz,
    workflows,
)
from dipy_rician.options import OPTIONS
from dipy_rician.workflows.commands.cli import flow_parser

DECLARATION = """\
    flavour: int = option(1, "Which flavour to use.", whole_number, 1, 3)
"""
WITH_THE_NEW_OPTION = """
import json, sys, pytest
from dipy_rician import RicianBayesModel, RicianKurtosisModel, load_fit
from dipy_rician.workflows import main, main_dki

old, *files = sys.argv[1:]
for model in RicianBayesModel, RicianKurtosisModel:
    assert "flavour : int, optional\\n    Which flavour to use." in model.__doc__
run = [*files, "--out_dir", "out", "--save_fit", "--checkpoint", "progress", "--force"]
assert main([*run, "--flavour", "4"]) == 1
assert main([*run, "--flavour", "2"]) == 0
assert load_fit("out/fit.h5").model.flavour == 2
assert json.load(open("out/record.json"))["options"]["flavour"] == 2
assert main([*run[:-1], "--flavour", "3", "--out_dir", "other"]) == 1
assert main([*run, "--flavour", "2", "--num_threads", "1"]) == 0
assert load_fit(old).model.flavour == 1
with pytest.raises(SystemExit):
    main_dki(["--help"])
"""


def test_an_option_that_is_added_in_one_place_is_everywhere(tmp_path):
    package = shutil.copytree(Path(dipy_rician.__file__).parent, tmp_path / "dipy_rician")
    text, anchor = (
        (package / "options.py").read_text("utf-8"),
        "    n_coils: float | None = option(",
    )
    (package / "options.py").write_text(text.replace(anchor, DECLARATION + anchor), "utf-8")
    old = Path(__file__).parent / "results" / "data" / "format_1_order_4.h5"
    command = [sys.executable, "-c", WITH_THE_NEW_OPTION, old, *write_subject(tmp_path / "in")]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "flavour must be a whole number from 1 to 3" in result.stderr
    assert "is of a run with other options (flavour)" in result.stderr
    assert re.search(r"--flavour.*Which flavour", result.stdout)
    assert DECLARATION in (Path(__file__).parents[1] / "doc" / "development.md").read_text("utf-8")


def test_a_fit_keeps_what_it_was_made_with(tmp_path):
    gtab, data = white_matter(protocol="high_b")
    sigma = np.full(data.shape[:-1], 50.0)
    model = RicianBayesModel(gtab, sigma=sigma)
    fit = model.fit(data)
    assert fit.check(data).level == "ok"
    sigma[:], model.sigma[:], model.n_coils, model.outliers = 1, 2, 8, "reject"
    model.gtab = gradient_table(gtab.bvals[:20], bvecs=gtab.bvecs[:20])
    for each in fit, fit[:], pickle.loads(pickle.dumps(fit)):
        assert each.check(data).level == "ok"
        each.save(tmp_path / "fit.h5")
        saved = load_fit(tmp_path / "fit.h5").model
        assert (saved.n_coils, saved.outliers, len(saved.gtab.bvals)) == (None, "auto", 64)
        assert (saved.sigma == 50).all()


@pytest.mark.parametrize("flow", [workflows.ReconstRicianFlow, workflows.ReconstRicianDkiFlow])
def test_the_command_line_has_the_defaults_of_python(flow):
    parsed = flow_parser("command", flow()).get_flow_args(["a", "b", "c", "d"])
    differing = {n for n, each in OPTIONS.items() if parsed.get(n, each.default) != each.default}
    assert differing <= {"verbose", "prior"}  # False counts as None, and a cohort shares its prior.


def test_an_unknown_keyword_of_a_workflow_is_refused():
    with pytest.raises(TypeError, match="regularization"):
        workflows.ReconstRicianDkiFlow().run("a", "b", "c", "d", regularization="edge")


def test_reprs_are_short_and_say_what_is_special():
    model = RicianBayesModel(TWO_SHELLS, order=4, sigma=np.ones((9, 9)), survey=True, random_seed=3)
    fit, table = masked_fit(), "<43 volumes, b up to 2000>"
    for each, expected in [
        (
            model,
            f"RicianBayesModel({table}, order=4, sigma=<array of shape (9, 9)>, random_seed=3)",
        ),
        (RicianKurtosisModel(TWO_SHELLS), f"RicianKurtosisModel({table})"),
        (
            fit,
            "<RicianBayesFit of order 2, shape (5, 4, 3): 47 voxels fitted under the weak prior>",
        ),
        (fit.posterior, "<Posterior with 100 draws of 47 voxels>"),
        (fit.diagnostics, "<Diagnostics of 48 voxels: 47 converged, 1 unfitted>"),
        (kurtosis_fit().prior, "<LearnedPrior for kurtosis, from 47 voxels with b up to 2000>"),
        (SpatialPrior("edge", rho=2), "SpatialPrior('edge', rho=2.0)"),
    ]:
        assert repr(each) == expected


@pytest.mark.parametrize("module", [dipy_rician, regions, tracking, viz, workflows])
def test_help_spells_out_no_type_alias(module):
    for name in module.__all__:
        assert "numpy._typing" not in pydoc.render_doc(getattr(module, name)), name
