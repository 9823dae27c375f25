"""Whatever is given ends in finite maps or a ValueError, and never in a numerical warning."""

import contextlib

import numpy as np
import phantom
import pytest
from dipy.core.gradients import GradientTable
from dipy.data import default_sphere
from fits import random_axes, white_matter
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from tissue import TWO_SHELLS, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel, estimate_noise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
seeded = settings(
    max_examples=120,
    derandomize=True,
    database=None,
    phases=[Phase.generate],  # shrinking a failure would take minutes of fits
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)

GTAB, DATA = white_matter((2,), "short")
TISSUE, BENT = scan(GTAB, 5)[0], scan(TWO_SHELLS, 3)[0]
DTYPES = st.sampled_from([bool, np.uint8, ">i2", np.int64, np.float16, np.float32, float])
OPTIONS = st.fixed_dictionaries(
    {"target_ess": st.sampled_from([1, 20]), "max_sweeps": st.sampled_from([1, 200])},
    optional={
        "order": st.sampled_from([2, 4]),
        "sigma": st.floats(0, exclude_min=True, allow_infinity=False),
        "n_coils": st.floats(1, 128),
        "positive": st.sampled_from([True, "filter", False]),
        "prior": st.sampled_from(["weak", "flat", "learned"]),
        "sampler": st.sampled_from(["marginal", "augmented"]),
        "n_samples": st.sampled_from([0, 1, 7]),
    },
)


def assert_finite(fit):
    maps = {
        name: getattr(fit, name)
        for name in (
            *("model_params", "S0_hat", "sigma", "fa", "ga", "mode", "linearity", "color_fa"),
            *("shm_coeff", "matrix_evals", "dic", "effective_parameters"),
        )
    }
    maps |= {name: getattr(fit.diagnostics, name) for name in ("ess", "acceptance")}
    maps |= {f"std of {name}": fit.posterior.std(name) for name in ("fa", "md", "S0_hat", "sigma")}
    maps |= {"odf": fit.odf(default_sphere), "qa": fit.peaks().qa}
    if isinstance(fit.model, RicianKurtosisModel):
        maps |= {name: getattr(fit, name)() for name in ("mk", "ak", "rk", "mkt", "rtk")}
        maps |= {"kfa": fit.kfa} | {
            f"std of {n}": fit.posterior.std(n)
            for n in ("mk", "ak", "rk", "mkt", "rtk", "kfa", "kt")
        }
    if fit.posterior.n_samples:
        maps |= {"interval": fit.posterior.interval("ga"), "cone": fit.posterior.cone()}
    assert not [name for name, values in maps.items() if not np.isfinite(values).all()]


@st.composite
def damaged(draw, clean):
    """A copy of `clean` with any floats in a few places."""
    values = clean.copy()
    places = st.integers(0, values.size - 1)
    for place, value in draw(st.lists(st.tuples(places, st.floats()), max_size=4)):
        values.flat[place] = value
    return values


def unchecked_table(bvals, bvecs, b0_threshold=50):
    """Set by hand, since gradient_table would refuse most of them itself."""
    gtab = GradientTable(np.zeros((len(bvals), 3)), b0_threshold=b0_threshold)
    gtab.bvals, gtab.bvecs = bvals, bvecs
    return gtab


@st.composite
def tables(draw):
    n = draw(st.integers(1, 24))
    levels = draw(st.lists(st.floats(0, 1e4), min_size=1, max_size=3))
    unit = draw(st.sampled_from([1, 1, 1e-3, 1e6]) | st.floats(0, 1e300))
    bvals = draw(
        st.just(np.resize([0, *levels], n) * unit).flatmap(damaged) | st.just(GTAB.bvals * unit)
    )
    bvecs = draw(damaged(random_axes((len(bvals),))) | st.just(random_axes((len(bvals),))))
    return unchecked_table(bvals, bvecs, draw(st.sampled_from([0, 50])))


@seeded
@given(arrays.arrays(DTYPES, st.sampled_from([(22,), (2, 22)])) | damaged(DATA), OPTIONS)
def test_any_data(data, options):
    assert_finite(RicianBayesModel(GTAB, **options).fit(data))


@settings(seeded, max_examples=40)
@given(
    arrays.arrays(DTYPES, (2, 2, 1, 22)) | damaged(np.resize(DATA, (2, 2, 1, 22))),
    OPTIONS,
    st.sampled_from(
        [{"regularization": "edge"}, {"regularization": "gaussian"}, {"sigma": "pooled"}]
    ),
)
def test_any_field(data, options, field):
    assume(options.get("prior") != "learned")
    assert_finite(RicianBayesModel(GTAB, **options | field).fit(data))


@settings(seeded, max_examples=30)
@given(arrays.arrays(DTYPES, (3, 22)) | damaged(TISSUE), OPTIONS)
def test_any_data_to_learn_from(data, options):
    assert_finite(RicianBayesModel(GTAB, **options | {"prior": "learned"}).fit(data))


@settings(seeded, max_examples=60)
@given(arrays.arrays(DTYPES, st.sampled_from([(43,), (3, 43)])) | damaged(BENT), OPTIONS)
def test_any_data_for_kurtosis(data, options):
    options.pop("order", None)
    assert_finite(RicianKurtosisModel(TWO_SHELLS, **options).fit(data))


@pytest.mark.parametrize("seed", [12, 14, 37, 98, 310])
def test_learning_outlives_voxels_whose_fit_breaks_down(seed):
    rng = np.random.default_rng(seed)
    data = (rng.random((8, 43)) < 0.3) * 10 ** rng.uniform(-2, 1, (8, 43))
    data[rng.random(data.shape) < 0.03] = 1e20
    model = RicianKurtosisModel(TWO_SHELLS, sigma=1.0, n_coils=120, target_ess=20, max_sweeps=1)
    assert_finite(model.fit(data))


@settings(seeded, max_examples=40)
@given(arrays.arrays(DTYPES, (2, 43)) | damaged(BENT), OPTIONS)
def test_any_data_that_may_bend(data, options):
    data = np.r_[data, scan(TWO_SHELLS, 24)[0]]
    assert_finite(RicianBayesModel(TWO_SHELLS, **options | {"max_sweeps": 20}).fit(data))


@settings(seeded, max_examples=60)
@given(
    damaged(TWO_SHELLS.bvals) | st.floats(0, 1e13).map(TWO_SHELLS.bvals.__mul__),
    damaged(TWO_SHELLS.bvecs) | st.just(TWO_SHELLS.bvecs),
    OPTIONS,
)
def test_any_table_for_kurtosis(bvals, bvecs, options):
    options.pop("order", None)
    try:
        model = RicianKurtosisModel(unchecked_table(bvals, bvecs), **options)
    except ValueError:
        return
    assert_finite(model.fit(BENT))


@seeded
@given(tables(), OPTIONS)
def test_any_table(gtab, options):
    try:
        model = RicianBayesModel(gtab, **options)
    except ValueError:
        return
    assert_finite(model.fit(np.resize(DATA, (2, len(gtab.bvals)))))


@seeded
@given(*2 * [arrays.arrays(DTYPES, st.sampled_from([(2,), (2, 1), (1, 2), (0,)]))])
def test_any_mask_and_map_of_sigma(mask, sigma):
    try:
        fit = RicianBayesModel(GTAB, sigma=sigma, max_sweeps=200).fit(DATA, mask=mask)
    except ValueError as error:
        assert "mask" in str(error) or "sigma" in str(error)
    else:
        assert_finite(fit)


@seeded
@given(arrays.arrays(DTYPES, (3, 22)) | damaged(DATA), st.booleans())
def test_any_background(voxels, with_noise):
    data = np.repeat(voxels, 60, axis=0)
    if with_noise:
        data = np.r_[data, phantom.add_noise(np.zeros((200, 22)), 20, 0)]
    with contextlib.suppress(ValueError):
        noise = estimate_noise(GTAB, data)
        assert 0 <= noise.sigma < np.inf and 1 <= noise.n_coils <= 128


@pytest.mark.parametrize("n_samples", [0, 7])
def test_the_largest_sigma(n_samples):
    sigma = np.finfo(float).max
    fit = RicianBayesModel(GTAB, sigma=sigma, n_samples=n_samples, max_sweeps=200).fit(DATA)
    np.testing.assert_allclose(fit.posterior.mean("sigma"), sigma)
    assert_finite(fit)
