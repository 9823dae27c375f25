"""The means of many default runs on the same voxels, against the draws of one long run."""

import living
import numpy as np
import phantom
from mixture_reference import prior_file
from tissue import TWO_SHELLS, fit_quietly

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.priors.learned import from_plain

TARGET, DRAWS = 400, 20_000
# Tissue, tissue with fluid, and fluid, as a real scan teaches them: (D, V) at the degrees 0 and 2.
BRAIN = prior_file(
    {"name": "kurtosis"},
    2000,
    [0.7, 0.2, 0.1],
    [[0.85, 0.65], [1.8, 2.1], [3.15, 0.9]],
    [
        [[[0.02, 0.02], [0.02, 0.05]], [[0.35, 0.61], [0.61, 1.12]], [[0.4, 0.04], [0.04, 0.22]]],
        [[[0.02, 0.02], [0.02, 0.03]], [[1e-3, 1e-3], [1e-3, 2e-3]], [[1e-3, 2e-3], [2e-3, 0.02]]],
        [[[2e-3]], [[4e-4]], [[2e-3]]],
    ],
)
CASES = {
    "clinical": (RicianBayesModel, phantom.protocol("clinical"), 20, {}),
    "bright": (RicianBayesModel, phantom.protocol("short"), 30, {}),
    "few volumes": (RicianBayesModel, phantom.protocol("short"), 8, {}),
    "floor": (RicianBayesModel, phantom.protocol("high_b"), 15, {}),
    "kurtosis": (RicianKurtosisModel, TWO_SHELLS, 20, {"prior": from_plain(BRAIN), "sigma": 50.0}),
}


def deviations(model, gtab, data, n, **options):
    """Of n runs' means, in posterior standard deviations, as (runs, voxels, parameters)."""
    options |= {
        "survey": False,
        "local_prior": False,
        "diffusivity_scale": None if "prior" in options else 1e-3,
    }
    long = model(gtab, **options, target_ess=DRAWS, n_samples=DRAWS, max_sweeps=40 * DRAWS)
    draws = fit_quietly(long, data)._estimates.drawn_parameters(slice(None), slice(None))
    fit = fit_quietly(model(gtab, **options, target_ess=TARGET), np.tile(data, (n, 1, 1)))
    free = slice(-1 if "sigma" in options else None)
    means, draws = fit._estimates.parameters.reshape(n, len(data), -1)[..., free], draws[..., free]
    return (means - draws.mean(axis=1)) / draws.std(axis=1), fit.diagnostics


def assert_as_precise_as_promised(case, n=150):
    model, gtab, snr, options = CASES[case]
    tissue = living.voxels(gtab, 40, 0)
    clean = tissue.signal[
        [np.argmax(tissue.labels == kind) for kind in (living.GREY, living.WHITE)]
    ]
    found, diagnostics = deviations(model, gtab, living.noisy(clean, snr, 1), n, **options)
    # A ratio of sums has a bias of its own, which must stay under half the promised error.
    limit = 0.5 / np.sqrt(TARGET) + 4 * np.sqrt(1 / (n * TARGET) + 1 / DRAWS)
    assert np.abs(found.mean(axis=0)).max() < limit, "the means are biased"
    assert found.var(axis=0).max() * TARGET < 1 + 4 * np.sqrt(2 / n)
    return diagnostics
