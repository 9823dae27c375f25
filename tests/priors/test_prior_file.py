"""A prior's file is read whole, or refused with the reason."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tissue import TWO_SHELLS, image, kurtosis_fit

from dipy_rician import RicianKurtosisModel, load_prior
from dipy_rician.priors.learned import as_plain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("name"), inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("prior") / "prior.json"


def plain():
    return as_plain(kurtosis_fit().prior)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"format": "other"}, "not a prior"),
        ({"format_version": 2}, "format 2.*Upgrade"),
        ({"signal_model": {"name": "noddi"}}, "no signal model 'noddi'"),
        ({"signal_model": {"name": "tensor", "order": 2}}, "shapes of order 2"),
        ({"weights": []}, "0 components"),
        ({"diffusivity_scale": 0}, "diffusivity scale"),
        ({"diffusivity_scale": 1e300}, "diffusivity scale"),
        ({"n_voxels": -1}, "damaged"),
        ({"converged": "false"}, "damaged"),
    ],
    ids=str,
)
def test_wrong_entries(path, change, complaint):
    path.write_text(json.dumps(plain() | change))
    with pytest.raises(ValueError, match=complaint):
        load_prior(path)


@pytest.mark.parametrize(
    ("name", "factor", "complaint"),
    [("weights", 2, "sum of 1"), ("means", np.nan, "absurd"), ("covariances", -1, "definite")],
)
def test_wrong_numbers(path, name, factor, complaint):
    values = [np.multiply(each, factor).tolist() for each in plain()[name]]
    path.write_text(json.dumps(plain() | {name: values}))
    with pytest.raises(ValueError, match=complaint):
        load_prior(path)


def test_missing_entries(path):
    for name in set(plain()) - {"format"}:
        path.write_text(json.dumps({key: each for key, each in plain().items() if key != name}))
        with pytest.raises(ValueError, match="parts are missing"):
            load_prior(path)


@pytest.mark.parametrize("length", [40, 1000, -3])
def test_a_truncated_file(path, length):
    kurtosis_fit().prior.save(path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated or damaged"):
        load_prior(path)


def test_a_saved_fit_is_no_prior(path):
    kurtosis_fit().save(path)
    with pytest.raises(ValueError, match=r"not a prior.*load_fit"):
        load_prior(path)


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.data(), st.floats(-1e6, 1e6) | ANY_JSON)
def test_any_change_is_refused_or_gives_finite_maps(path, source, value):
    changed = holder = plain()
    place = source.draw(st.sampled_from([*changed, *3 * ["means", "covariances"]]))
    while isinstance(holder[place], list):
        holder = holder[place]
        place = source.draw(st.integers(0, len(holder) - 1))
    holder[place] = value
    path.write_text(json.dumps(changed))
    try:
        prior = load_prior(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        fit = RicianKurtosisModel(TWO_SHELLS, prior=prior, max_sweeps=50).fit(image()[0][1, 1, 1])
        assert np.isfinite([*fit.model_params, fit.posterior.std("mk"), fit.dic]).all()
