"""Each sampler and each kind of posterior, against the slow sampler of reference.py."""

import functools

import numpy as np
import phantom
import pytest
import reference
from fits import quiet_fit

from dipy_rician import RicianBayesModel, SpatialPrior, coefficient_names

LONG = {"target_ess": 4000, "n_samples": 6000}
# name: (shells, SNR, the reference's options, the model's)
CASES = {
    "weak": ((1000,), 12, {}, {}),
    "near the floor": ((1000, 2500), 6, {}, {}),
    "flat": ((1000,), 40, {"prior": "flat"}, {"prior": "flat"}),
    "free": ((1000,), 8, {"positive": False}, {"positive": False}),
    "filter": ((1000,), 8, {}, {"positive": "filter"}),
    "known sigma": ((1500,), 10, {"sigma": 100.0}, {"sigma": 100.0}),
    "coils": ((1000,), 25, {"coils": 3.5}, {"n_coils": 3.5}),
    "order 4": ((1000, 2000), 15, {}, {"order": 4}),
}


@functools.cache
def voxel_case(name):
    shells, snr, reference_options, options = CASES[name]
    order = options.get("order", 2)
    gtab = reference.small_table(shells, 14 if order == 2 else 18)
    axes = np.random.default_rng(1).normal(size=(3, 3))
    tensors = np.array(
        [phantom.cylinders(u, 1.6e-3, r) for u, r in zip(axes, (1e-4, 4e-4, 8e-4), strict=True)]
    )
    data = phantom.add_noise(phantom.signal(gtab, tensors), snr, 2, options.get("n_coils", 1))
    data[1, 5] = np.nan
    if name == "near the floor":
        data[0, np.argmin(data[0])] = 0
    posterior = reference.Posterior(gtab, data, coefficient_names(order), **reference_options)
    return gtab, data, options, posterior.sample(steps=1500 * order // 2)


@pytest.mark.parametrize("sampler", ["marginal", "augmented"])
@pytest.mark.parametrize("name", CASES)
def test_voxels(name, sampler):
    gtab, data, options, expected = voxel_case(name)
    fit = RicianBayesModel(gtab, sampler=sampler, **options, **LONG).fit(data)
    assert fit.diagnostics.converged.all()
    reference.assert_same_posterior(reference.draws_of(fit), expected)
    # The fit's own maps come from every sweep, by another route than the draws.
    shift = (1e3 * fit.coefficients - expected[..., 1:-1].mean(0)) / expected[..., 1:-1].std(0)
    assert np.sqrt(np.mean(shift**2)) < 0.1


@pytest.mark.parametrize(
    "variant", [{"independent_proposals": False}, {"augmented": True, "singular_below": 2}]
)
def test_fallback_moves(variant, change_settings):
    """Hamiltonian moves, and the steps with S0 fixed, which ordinary voxels seldom need."""
    gtab, data, _, expected = voxel_case("weak")
    usual = RicianBayesModel(gtab, sampler="augmented" if "augmented" in variant else "auto").fit(
        data
    )
    change_settings(**variant)
    assert not np.array_equal(RicianBayesModel(gtab).fit(data).md, usual.md)
    fit = RicianBayesModel(gtab, max_sweeps=10**6, **LONG).fit(data)
    reference.assert_same_posterior(reference.draws_of(fit), expected)


SHAPE, VOXEL_SIZE = (3, 2), (2.0, 3.0)
ETA, LAM, RHO = 30.0, -4.0, 200.0  # for diffusivities in 10⁻³ mm²/s


@functools.cache
def field_case(kind):
    gtab = reference.small_table()
    axes = np.random.default_rng(3).normal([2, 0, 0], 0.5, (*SHAPE, 3))
    data = phantom.add_noise(phantom.signal(gtab, phantom.cylinders(axes, radial=2e-4)), 10, 4)
    names = coefficient_names(2)
    pooled = kind == "pooled"
    links, colours = reference.lattice_links(SHAPE, None if pooled else VOXEL_SIZE)
    diagonal = np.array([name[1] == name[2] for name in names])
    omega = np.zeros((7, 7))
    omega[0, 0] = RHO
    omega[1:, 1:] = LAM * np.outer(diagonal, diagonal) + ETA * np.diag(np.where(diagonal, 1, 2))
    posterior = reference.Posterior(
        gtab,
        data.reshape(6, -1),
        names,
        prior="weak" if pooled else "field",
        links=links,
        omega=omega * (not pooled),
        edge_exponent=(1 + 7) * (6 - 1) / (2 * len(links)) * (kind == "edge"),
        sigma_precision=pooled * 6 * len(gtab.bvals),
    )
    options = {"sigma": "pooled"}
    if not pooled:
        terms = {"eta": 1e6 * ETA, "lam": 1e6 * LAM, "rho": RHO}
        options = {"regularization": SpatialPrior(kind, voxel_size=(*VOXEL_SIZE, 1), **terms)}
    return gtab, data, options, posterior.sample(colours, steps=1500)


@pytest.mark.parametrize("kind", ["gaussian", "edge"])
def test_the_joint_step_of_long_protocols(kind, change_settings):
    gtab, data, options, expected = field_case(kind)
    apart = field_draws(gtab, data, "marginal", 0, options)
    change_settings(joint_above=0)
    joint = field_draws(gtab, data, "marginal", 0, options)
    assert not np.array_equal(joint, apart)
    reference.assert_same_posterior(joint, expected)


def field_draws(gtab, data, sampler, radius, options):
    """From many copies of the lattice, as islands of one image: that fills the lanes."""
    image = np.repeat(data[:, :, None], 63, axis=2)
    mask = np.broadcast_to(np.arange(63) % 2 == 0, image.shape[:3])
    fit = quiet_fit(
        gtab,
        image,
        mask,
        sampler=sampler,
        block_radius=radius,
        max_sweeps=2000 if radius else 1000,
        target_ess=10**4,
        n_samples=250,
        **options,
    )
    draws = reference.draws_of(fit[:, :, ::2]).reshape(250, 6, 32, -1)
    return draws.swapaxes(1, 2).reshape(-1, 6, draws.shape[-1])


@pytest.mark.parametrize("sampler", ["marginal", "augmented"])
@pytest.mark.parametrize(
    ("kind", "radius"),
    [("gaussian", 0), ("gaussian", 1), ("gaussian", 3), ("edge", 0), ("edge", 2), ("pooled", 0)],
)
def test_fields(kind, radius, sampler):
    gtab, data, options, expected = field_case(kind)
    reference.assert_same_posterior(field_draws(gtab, data, sampler, radius, options), expected)
