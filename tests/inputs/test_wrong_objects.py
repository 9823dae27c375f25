"""Arguments of the wrong kind, as a slip in a script gives them."""

import nibabel
import numpy as np
import pytest
from tissue import TWO_SHELLS, fit_quietly, image, kurtosis_fit

from dipy_rician import RicianBayesModel, estimate_noise, viz
from dipy_rician.regions import region_mean

DATA, MASK = image()
MODEL = RicianBayesModel(TWO_SHELLS)
CALLS = {
    "data": MODEL.fit,
    "mask": lambda given: MODEL.fit(DATA, given),
    "exclude": lambda given: MODEL.fit(DATA, exclude=given),
    "grad_dev": lambda given: MODEL.fit(DATA, grad_dev=given),
    "sigma": lambda given: RicianBayesModel(TWO_SHELLS, sigma=given),
    "check": lambda given: kurtosis_fit().check(given),
    "region": lambda given: region_mean("fa", given, fit=kurtosis_fit()),
    "background": lambda given: estimate_noise(TWO_SHELLS, given),
    "trace": lambda given: viz.plot_traces(kurtosis_fit()[1, 1, 1], data=given),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_what_a_reader_of_files_returns_is_not_yet_an_array(call):
    with pytest.raises(ValueError, match=r"nibabel image.*get_fdata"):
        call(nibabel.Nifti1Image(DATA, np.eye(4)))
    with pytest.raises(ValueError, match="load_nifti"):
        call((DATA, np.eye(4)))


def test_a_table_and_data_that_are_swapped():
    with pytest.raises(TypeError, match="must be a GradientTable, not ndarray"):
        estimate_noise(DATA, TWO_SHELLS)


@pytest.mark.filterwarnings("ignore:The log signal bends")
@pytest.mark.parametrize("n_samples", [0, 20])
def test_a_map_in_place_of_its_name(n_samples):
    fit = fit_quietly(RicianBayesModel(TWO_SHELLS, n_samples=n_samples), DATA, MASK)
    for summary in (fit.posterior.std, *([fit.posterior.interval] if n_samples else [])):
        with pytest.raises(ValueError, match=r'name, such as "fa".*not ndarray'):
            summary(fit.fa)
