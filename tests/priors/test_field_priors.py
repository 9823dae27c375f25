"""The spatial priors: their matrices, their hyperparameters, and the graphs they live on."""

import numpy as np
import phantom
import pytest
import reference
from dipy.reconst.dti import TensorModel
from fits import quiet_fit, white_matter
from scipy import fft

from dipy_rician import RicianBayesModel, SpatialPrior
from dipy_rician.sampling.field.hyperparameters import Hyperprior
from dipy_rician.sampling.field.lattice import Lattice
from dipy_rician.signals import basis

SCALE = 1e-3


def precision_of_entries(order, names, **terms):
    """Ω on the named entries, from what the kernels are given."""
    lattice = Lattice((2, 2), np.arange(4), None, 4)
    hyperprior = Hyperprior(SpatialPrior(**terms), basis.degrees(order), lattice, SCALE)
    to_kernel = basis.tensor_to_sh_matrix(order) / (SCALE * np.sqrt(4 * np.pi))
    omega = to_kernel * hyperprior.coupling(hyperprior.initial)[1:] @ to_kernel.T
    spelled = ["D" + name.translate(str.maketrans("123", "xyz")) for name in names.split()]
    rows = [basis.coefficient_names(order).index(name) for name in spelled]
    return omega[np.ix_(rows, rows)]


def test_precision_matrix_of_order_2():
    eta, lam = 3.0, -0.7
    expected = np.diag([eta] * 3 + [2 * eta] * 3)
    expected[:3, :3] += lam
    got = precision_of_entries(2, "11 22 33 12 13 23", eta=eta, lam=lam)
    np.testing.assert_allclose(got, expected, atol=1e-12)


def test_precision_matrices_of_order_4():
    eta, lam, gamma = 3.0, -0.4, 1.1
    eye, ones = np.eye(3), np.ones((3, 3))
    mixed = 2 * lam * ones + 2 * gamma * eye[::-1]
    first = np.block(
        [
            [(lam + gamma) * ones + (eta - gamma) * eye, mixed],
            [mixed, (4 * lam + 2 * gamma) * ones + (6 * eta + 4 * gamma) * eye],
        ]
    )
    second = np.diag([4 * eta] * 6 + [12 * eta + 8 * gamma] * 3)
    for i, j in [(0, 2), (0, 8), (2, 8), (1, 4), (1, 7), (4, 7), (3, 5), (3, 6), (5, 6)]:
        second[i, j] = second[j, i] = -4 * gamma
    names = "1111 2222 3333 1122 1133 2233 1112 1113 1222 2223 1333 2333 1123 1223 1233"
    expected = np.block([[first, np.zeros((6, 9))], [np.zeros((9, 6)), second]])
    got = precision_of_entries(4, names, eta=eta, lam=lam, gamma=gamma)
    np.testing.assert_allclose(got, expected, atol=1e-11)


def gaussian_field(shape, count, rng):
    """Fields whose precision is the Laplacian, which the cosine transform diagonalises."""
    values = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)))
    values[0, 0, 0] = np.inf
    return fft.idctn(
        rng.normal(size=(*shape, count)) / np.sqrt(values)[..., None], axes=(0, 1, 2), norm="ortho"
    )


@pytest.mark.parametrize(
    ("order", "fixed"),
    [(2, ()), (2, ("eta",)), (2, ("lam",)), (4, ()), (4, ("gamma",)), (6, ())],
    ids=str,
)
def test_fields_from_the_prior_give_back_their_hyperparameters(order, fixed):
    rng = np.random.default_rng(order)
    spectrum = (3.5e-3 * np.array([0.08, 0.04, 0.025, 0.015])[: order // 2 + 1]) ** 2
    a0, a2, a4 = np.pi / np.resize(spectrum, 3)
    truth = {"spectrum": spectrum, "rho": 300.0}
    if order == 2:
        truth |= {"eta": 8 / 15 * a2, "lam": 4 / 9 * a0 - 8 / 45 * a2}
    if order == 4:
        truth["eta"] = 48 / 245 * a2 + 128 / 2205 * a4
        truth["lam"] = 4 / 25 * a0 + 16 / 245 * a2 - 128 / 3675 * a4
        truth["gamma"] = -48 / 245 * a2 + 32 / 735 * a4
    degree = basis.degrees(order)
    fields = gaussian_field((10, 10, 6), len(degree) + 1, rng)
    sh = fields[..., 1:] * np.sqrt(spectrum[degree // 2]) + 0.9e-3 * np.sqrt(4 * np.pi) * (
        degree == 0
    )
    gtab = phantom.protocol("multishell")
    decay = gtab.bvals * (sh @ basis.harmonics(order, gtab.bvecs).T)
    data = phantom.add_noise(1000 * np.exp(fields[..., :1] / np.sqrt(truth["rho"]) - decay), 30, 1)
    prior = SpatialPrior(smooth_s0=True, **{name: truth[name] for name in fixed})
    found = quiet_fit(gtab, data, order=order, regularization=prior, max_sweeps=400).hyperparameters
    assert found.keys() == truth.keys()
    for name, value in truth.items():
        if name in fixed:
            assert (found[name] == value).all()
        else:
            assert (np.abs(found[name].mean(0) - value) < 4 * found[name].std(0)).all()
    assert (found["spectrum"].std(0) < 0.15 * spectrum).all()


@pytest.mark.parametrize("kind", ["gaussian", "edge"])
def test_without_precision_the_voxelwise_posterior_comes_back(kind):
    gtab, data = white_matter((3, 2), "clinical", 30)
    options = {"prior": "flat", "target_ess": 3000, "n_samples": 4000}
    loose = SpatialPrior(kind, eta=1e-3, lam=0, rho=0)
    reference.assert_same_posterior(
        reference.draws_of(quiet_fit(gtab, data, regularization=loose, **options)),
        reference.draws_of(quiet_fit(gtab, data, **options)),
    )


@pytest.mark.parametrize(
    ("terms", "order", "complaint"),
    [
        ({"kind": "smooth"}, 2, "gaussian"),
        ({"eta": 0}, 2, "above 0"),
        ({"eta": np.nan}, 2, "finite"),
        ({"eta": 3, "lam": -1}, 2, "lam > -eta/3"),
        ({"eta": 4, "gamma": 3}, 4, "gamma < 3 eta/4"),
        ({"eta": 4, "gamma": 0, "lam": -0.9}, 4, "out of range"),
        ({"gamma": 1}, 2, "no gamma"),
        ({"eta": 1}, 6, "spectrum"),
        ({"spectrum": (1, 1, 1)}, 2, "2 entries"),
        ({"spectrum": (1, -1)}, 2, "above 0"),
        ({"spectrum": (1, 1), "eta": 1}, 2, "not both"),
        ({"rho": -1}, 2, "rho"),
        ({"rho": 5, "smooth_s0": False}, 2, "rho"),
        ({"voxel_size": (2, 0, 2)}, 2, "voxel_size"),
    ],
)
def test_values_out_of_range_are_refused(terms, order, complaint):
    with pytest.raises(ValueError, match=complaint):
        RicianBayesModel(
            phantom.protocol("high_b"), order=order, regularization=SpatialPrior(**terms)
        )


@pytest.mark.parametrize("radius", [1, 2, 7])
def test_blocks_are_separate_balls_that_reach_every_voxel(radius):
    rng = np.random.default_rng(radius)
    mask = rng.random((20, 18, 17)) < 0.9
    lattice = Lattice(mask.shape, np.flatnonzero(mask), None, 8)
    reached = np.zeros(len(lattice.rows), bool)
    for _ in range(40):
        slots, starts, _ = lattice.blocks(radius, rng)
        label = np.full(len(lattice.rows), -1)
        label[slots] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        across = label[lattice.neighbours[slots]]
        assert ((across == -1) | (across == label[slots, None])).all()
        reached[slots] = True
    assert reached[lattice.slots].all()
    ball = (2 * radius + 1) * (2 * radius**2 + 2 * radius + 3) // 3
    assert 0.4 * ball < np.diff(starts).max() <= ball


@pytest.mark.parametrize("options", [{}, {"sampler": "augmented", "block_radius": 7}], ids=str)
@pytest.mark.parametrize("kind", ["gaussian", "edge"])
@pytest.mark.parametrize("case", ["speckled", "lone voxels", "one voxel", "one slice", "2-D"])
def test_any_mask(case, kind, options):
    gtab = phantom.protocol("short")
    shape = {"one slice": (5, 1, 4), "2-D": (5, 4)}.get(case, (5, 4, 3))
    data = phantom.add_noise(
        np.broadcast_to(phantom.signal(gtab, 8e-4 * np.eye(3)), (*shape, 22)), 50, 0
    )
    mask = np.random.default_rng(1).random(shape) < (0.4 if case == "speckled" else 2)
    if case in ("lone voxels", "one voxel"):
        mask = np.indices(shape).sum(axis=0) % (2 if case == "lone voxels" else 99) == (
            case == "lone voxels"
        )
    fit = quiet_fit(gtab, data, mask, regularization=kind, max_sweeps=200, **options)
    assert not fit.md[~mask].any()
    np.testing.assert_allclose(fit.md[mask], 8e-4, rtol=0.1)  # 4.5 standard errors of a lone voxel
    assert all(np.isfinite(trace).all() for trace in fit.hyperparameters.values())


@pytest.mark.parametrize("options", [{"regularization": "edge"}, {"sigma": "pooled"}], ids=str)
def test_a_list_of_voxels_is_refused(options):
    gtab, data = white_matter((6,), "short")
    with pytest.raises(ValueError, match=r"neighbours.*\(6, 22\)"):
        RicianBayesModel(gtab, **options).fit(data)


@pytest.mark.parametrize("radius", [0, 1])
def test_positivity_modes_in_a_field(radius):
    gtab = phantom.protocol("short")
    tensors = phantom.cylinders(np.random.default_rng(0).normal(size=(5, 5, 2, 3)), radial=3e-5)
    data = phantom.add_noise(phantom.signal(gtab, tensors), 15, 0)
    for positive in (True, "filter", False):
        fit = quiet_fit(
            gtab,
            data,
            regularization="gaussian",
            positive=positive,
            block_radius=radius,
            max_sweeps=600,
        )
        assert (fit.posterior.draws("evals").min() > 0) == bool(positive)
        assert fit.diagnostics.nonpositive.any() == (not positive)


def test_the_edge_prior_denoises_and_keeps_the_lesion():
    truth, gtab = phantom.brain((24, 24, 6)), phantom.protocol("short")
    data = phantom.add_noise(phantom.signal(gtab, truth.tensors), 10, 5)
    edge, gaussian = (
        quiet_fit(gtab, data, regularization=k, max_sweeps=300) for k in ("edge", "gaussian")
    )

    def error(fit):
        return np.linalg.norm((fit.quadratic_form - truth.tensors)[truth.labels != 2])

    assert error(edge) < 0.75 * error(gaussian) < 0.75 * 0.8 * error(TensorModel(gtab).fit(data))
    assert edge.fa[truth.labels == 3].mean() < 0.6 * gaussian.fa[truth.labels == 3].mean()
    border = np.diff(truth.labels, axis=0) != 0
    weights = edge.edge_weights[:-1, ..., 0]
    assert np.median(weights[border]) < 0.2 < 0.8 < np.median(weights[~border])
    assert np.median(edge.boundaries[:-1][border]) > 0.8
    assert 0 < edge.diagnostics.burn_in < len(edge.diagnostics.log_posterior)


def test_pooled_sigma_follows_a_doubling():
    gtab = phantom.protocol("short")
    clean = np.broadcast_to(phantom.signal(gtab, 8e-4 * np.eye(3)), (8, 6, 22))
    sigmas = np.linspace(30, 60, 24)
    data = np.array([phantom.add_noise(clean, 1000 / sigma, i) for i, sigma in enumerate(sigmas)])
    ratio = quiet_fit(gtab, data, sigma="pooled", max_sweeps=400).sigma / sigmas[:, None, None]
    # One voxel alone knows σ to 18%.
    assert np.abs(ratio - 1).max() < 0.15 and abs(ratio.mean() - 1) < 0.02
