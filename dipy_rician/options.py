"""The options that all models share, each declared once as a field of `Options`.

The models' keywords, the commands' flags and the help of both are generated from those fields. So
are the options in a saved fit and in a run's record, and the test of whether a checkpoint belongs
to a fit. The private functions at the top check one option each, given its name and its value.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dipy_rician.inputs.b_values import B_RANGE
from dipy_rician.inputs.dipy_keywords import name_of_fit_method, read_fit_method
from dipy_rician.inputs.gradients import RUNS_EXAMPLE, Scheme
from dipy_rician.noise.choice import NOISES, NoiseChoice
from dipy_rician.noise.model import FEWEST_COILS, GAUSSIAN, MAX_COILS, NoiseModel, chi_noise
from dipy_rician.plan import Decision
from dipy_rician.priors.learned import LearnedPrior, as_plain, from_plain
from dipy_rician.priors.spatial import SPATIAL_KINDS, SpatialPrior
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arguments import array, choice, number, whole_number
from dipy_rician.support.declarations import declared_in, option, read_all

# The limit on `block_radius`, in voxels. The paper uses 7. Larger blocks take much more memory, and
# are accepted ever less often.
LARGEST_BLOCK_RADIUS = 12
PRIORS = ("weak", "flat", "learned")
# The sampler reads the survey's decisions on these options from `Options`. The other decisions
# reach it in other ways, such as through the `Scan`.
DECIDED = ("n_coils", "positive")
FOR_DIPY = "Has no effect, and is accepted so that calls of DIPY run unchanged."


def _prior(name: str, value: Any) -> str | LearnedPrior:
    if isinstance(value, LearnedPrior) or (isinstance(value, str) and value in PRIORS):
        return value
    remedy = " Read a file with load_prior." if isinstance(value, str | os.PathLike) else ""
    raise ValueError(
        f"prior must be one of {', '.join(map(repr, PRIORS))} or a LearnedPrior, not "
        f"{value!r}.{remedy}"
    )


def _run_labels(name: str, value: Any) -> tuple:
    labels = array(name, value)
    if labels.ndim != 1 or labels.dtype.kind not in "fiubUO" or (labels != labels).any():
        raise ValueError(f"runs must hold a number or a string for each volume. {RUNS_EXAMPLE}")
    return tuple(labels.tolist())


def _b_value(name: str, value: Any) -> float:
    """Check a limit on b. Infinity becomes the largest valid b-value, since JSON lacks it."""
    return min(number(name, value, 0, np.inf), B_RANGE[1])


def _thread_count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or value is True or value == 0:
        raise ValueError(
            f"num_threads must be None, a number of threads, or negative to count back from "
            f"all cores, not {value!r}."
        )
    return int(value)


def _sigma(name: str, sigma: Any) -> float | np.ndarray | str | None:
    if isinstance(sigma, str) and sigma == "pooled":
        return sigma
    values = np.array(array(name, sigma))  # Copy it, in case the user changes the map later.
    if values.dtype.kind not in "fiu" or (values.ndim == 0 and not 0 < values < np.inf):
        raise ValueError(
            f'sigma must be None, "pooled", a number above 0 or a map of them, not {sigma!r}.'
        )
    return values if values.ndim else float(values)


def _extent(name: str, value: Any) -> float | tuple[float, ...]:
    factors = tuple(number(name, each, 1, 100) for each in np.ravel(array(name, value)).tolist())
    return factors if len(factors) != 1 else factors[0]


def _regularization(name: str, value: Any) -> str | SpatialPrior | None:
    named = isinstance(value, str) and value in SPATIAL_KINDS
    if not (named or isinstance(value, SpatialPrior | None)):
        raise ValueError(
            f'regularization must be None, "gaussian", "edge" or a SpatialPrior, not {value!r}.'
        )
    return value


def _min_signal(name: str, value: float) -> float:
    if value <= 0:
        raise ValueError(f"min_signal must be above 0, as in DIPY, not {value}.")
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The checked values of a model's options. Make one with `read_options`.

    A fit that was saved before an option existed gets that option's default.
    """

    survey: bool = option(
        True,
        "Inspect the scan before the fit, repair what can be repaired, and decide each option that "
        "is not given. False fits every measurement as it is, under Rice noise of one coil, as in "
        "the paper.",
        choice,
        (True, False),
    )
    bmin: float | None = option(
        None,
        "Leave out the shells below this b-value, including b=0. By default the lowest shells are "
        "left out if perfusion or too dark a b=0 would bias the maps. 0 keeps them all.",
        _b_value,
    )
    bmax: float | None = option(
        None,
        "Leave out the shells above this b-value. By default those beyond the model's range are "
        "left out if they would bias the maps. inf keeps them all.",
        _b_value,
    )
    regularization: str | SpatialPrior | None = option(
        None,
        'A spatial prior that smooths between neighbouring voxels. "gaussian" is the paper\'s, and '
        '"edge" smooths within regions but not across their borders. By default each voxel is '
        "fitted on its own.",
        _regularization,
        to_plain=lambda each: dataclasses.asdict(each) if isinstance(each, SpatialPrior) else each,
        from_plain=lambda plain: SpatialPrior(**plain) if isinstance(plain, dict) else plain,
    )
    noise: str = option(
        "auto",
        'The noise model, which depends on the preprocessing. "rice" is for raw magnitudes. '
        '"resampled" has the raw noise floor, but less scatter. "denoised" has the raw noise floor '
        'and the raw uncertainty. "gaussian" is for real-valued data, or data whose floor was '
        'removed. "auto" is "rice" unless the data show otherwise.',
        choice,
        ("auto", *NOISES),
    )
    runs: Sequence | None = option(
        None,
        "A label for each volume, if the scan was concatenated from runs. Each run then has its "
        "own S0 in each voxel, and S0_hat is that of the first volume's run. By default, steps and "
        "drifts in gain are detected and removed. One label for all volumes turns that off.",
        _run_labels,
    )
    sigma: float | np.ndarray | str | None = option(
        None,
        "The standard deviation of the raw scan's noise, in each real channel. A number or a map "
        'is taken as known. By default it is estimated in each voxel. For tensors, "pooled" '
        "estimates a map that is smooth in space.",
        _sigma,
    )
    n_coils: float | None = option(
        None,
        "The effective number of coils in the raw scan's sum of squares, which need not be whole. "
        "1 gives Rice noise, and more give non-central chi. By default it is measured if the "
        "background or dark fluid shows the noise floor, and is 1 otherwise.",
        number,
        1,
        MAX_COILS,
    )
    rice_corrected: bool = option(
        False,
        "Whether preprocessing has already subtracted the Rice bias, as DESIGNER can. That lowers "
        "the noise floor, but does not remove it. It need not be given if dark fluid shows it.",
        choice,
        (False, True),
    )
    noise_extent: float | tuple[float, ...] | None = option(
        None,
        "The number of neighbouring voxels that share the same raw noise, along all axes or along "
        "each: 2 after twofold upsampling. The standard errors of regions in a denoised scan need "
        "it, because denoising hides that correlation. By default it is the upsampling that is "
        "detected in the scan.",
        _extent,
    )
    positive: bool | str = option(
        "auto",
        "True allows only positive diffusivities, and for kurtosis only a positive MK and mean of "
        'the kurtosis tensor. "filter" samples without that constraint, and keeps the draws that '
        'meet it. False has no constraint. "auto" is True, except in a liquid or a gel, whose '
        "kurtosis the constraint would raise.",
        choice,
        ("auto", True, "filter", False),
    )
    prior: str | LearnedPrior = option(
        "weak",
        '"weak" matters only near the noise floor. "learned" is learned from the masked voxels, '
        "and shrinks noisy ones towards the kinds of tissue that the scan has. In a study, give "
        'all subjects one LearnedPrior. "flat" is the paper\'s, under which the draws diverge '
        "where the signal is under the noise floor.",
        _prior,
        to_plain=lambda prior: as_plain(prior) if isinstance(prior, LearnedPrior) else prior,
        from_plain=lambda plain: from_plain(plain) if isinstance(plain, dict) else plain,
    )
    local_prior: bool = option(
        True,
        "Let the mean of a learned prior vary smoothly in space, so that a difference which a "
        "whole neighbourhood shares is not shrunk. False keeps the same prior in every voxel.",
        choice,
        (True, False),
    )
    outliers: str | None = option(
        "auto",
        '"auto" leaves out clipped values, volumes of pure noise, and slices or patches with '
        'signal dropout. "reject" also tests every measurement on its own. None keeps them all.',
        choice,
        ("auto", "reject", None),
    )
    diffusivity_scale: float | None = option(
        None,
        "The diffusivity that the weak prior is centred on, and that learning starts from. By "
        "default it is 0.001 mm^2/s, unless the data are far from that, as in fixed tissue. A "
        "learned prior that is passed in has its own.",
        number,
        1e-30,
        1e30,
    )
    sampler: str = option(
        "auto",
        '"marginal" is importance sampling, or a Markov chain if neighbouring voxels are coupled. '
        '"augmented" is the paper\'s Markov chain, with one more step for sigma. Both sample the '
        'same posterior. "auto" is "marginal", which was faster in every case measured.',
        choice,
        ("auto", "augmented", "marginal"),
    )
    block_radius: int | None = option(
        None,
        "The radius, in voxels, of the blocks that a regularized fit updates jointly. The default "
        "is 0, which updates single voxels and has been the fastest.",
        whole_number,
        0,
        LARGEST_BLOCK_RADIUS,
    )
    target_ess: float = option(
        400,
        "The effective sample size to reach. Each voxel is sampled until its posterior means are "
        "as precise as those of this many independent draws.",
        number,
        1,
        1e9,
    )
    max_sweeps: int | None = option(
        None,
        "Give up on a voxel, and flag it, after this many proposals. By default it follows from "
        "target_ess.",
        whole_number,
        1,
    )
    n_samples: int = option(
        100,
        "The number of posterior draws to keep for each voxel, which intervals are computed from. "
        "0 saves memory, and keeps only means and standard deviations.",
        whole_number,
        0,
    )
    random_seed: int = option(
        0,
        "The same scan and seed give identical results, whatever the threads or the engine. Other "
        "scans get other random numbers from the same seed.",
        whole_number,
        0,
        2**64 - 1,
    )
    num_threads: int | None = option(
        None,
        "The number of threads. By default it is OMP_NUM_THREADS, or else every core that the "
        "process may use. -1 is all cores, -2 all but one, and so on.",
        _thread_count,
        changes_result=False,
    )
    verbose: bool | None = option(
        None,
        "Show a progress bar. By default it shows on a terminal or in a notebook, for slow fits.",
        choice,
        (None, True, False),
        changes_result=False,
    )
    fit_method: str | Callable = option(
        "WLS",
        'DIPY\'s method of least squares. A robust one, such as "RESTORE", sets outliers to '
        '"reject". The others have no effect.',
        read_fit_method,
        changes_result=False,  # It acts only by setting `outliers`, which does count.
        to_plain=name_of_fit_method,
    )
    return_S0_hat: bool = option(False, FOR_DIPY, changes_result=False)
    min_signal: float | None = option(None, FOR_DIPY, _min_signal, changes_result=False)
    step: int | None = option(None, FOR_DIPY, changes_result=False)

    @property
    def spatial(self) -> SpatialPrior | None:
        """The spatial prior that `regularization` stands for, or None."""
        chosen = self.regularization
        return SpatialPrior(chosen) if isinstance(chosen, str) else chosen

    @property
    def pooled(self) -> bool:
        """Whether σ is estimated as a map that is smooth in space."""
        return isinstance(self.sigma, str)

    @property
    def known_sigma(self) -> float | np.ndarray | None:
        return None if isinstance(self.sigma, str) else self.sigma

    @property
    def has_mixture_prior(self) -> bool:
        """Whether the prior is a learned one, be it passed in or still to be learned."""
        return self.prior == "learned" or isinstance(self.prior, LearnedPrior)

    @property
    def is_field(self) -> bool:
        """Whether voxels are coupled to their neighbours, by a spatial prior or a pooled σ."""
        return self.pooled or self.regularization is not None

    @property
    def noise_model(self) -> NoiseModel:
        return GAUSSIAN if self.noise == "gaussian" else self.magnitude_model

    @property
    def magnitude_model(self) -> NoiseModel:
        """The noise model that applies if the data are magnitudes, whatever `noise` says."""
        return chi_noise(FEWEST_COILS if self.rice_corrected else self.n_coils or 1)

    def following(self, plan: Mapping[str, Decision]) -> Options:
        """Return the options with the survey's decisions on those that `DECIDED` names."""
        return dataclasses.replace(self, **{name: plan[name].value for name in DECIDED})

    def under(self, chosen: NoiseChoice) -> Options:
        """Return the options that the samplers use under the chosen noise model.

        Their `sigma` now tells only whether σ is known. The samplers take its values from the
        `Scan`.
        """
        sigma = self.sigma
        if chosen.raw_uncertainty and chosen.sigma is not None:
            sigma = chosen.sigma
        n_coils = chosen.coils or self.n_coils or 1
        return dataclasses.replace(self, noise=chosen.kind, sigma=sigma, n_coils=n_coils)

    def plain(self) -> dict[str, Any]:
        """Return the options by name, as values that a file can hold."""
        return {name: each.to_plain(getattr(self, name)) for name, each in OPTIONS.items()}


OPTIONS = declared_in(Options)


def read_options(given: Mapping[str, Any], signal: SignalModel) -> Options:
    """Check the options in `given`, singly and together, and ignore its other entries."""
    options = Options(**read_all(OPTIONS, given))
    _check_combination(options, signal)
    return options


def _check_combination(options: Options, signal: SignalModel) -> None:
    """Raise a ValueError if options conflict with each other or with the signal model."""
    if options.is_field and signal.why_no_fields:
        asked = 'sigma="pooled"' if options.regularization is None else "regularization"
        raise ValueError(f"Leave out {asked}: {signal.why_no_fields}.")
    if options.noise == "gaussian" and options.sampler == "augmented":
        raise ValueError(
            'The augmented sampler can fit only magnitudes. With noise="gaussian", '
            'give sampler="auto".'
        )
    if options.noise == "denoised" and options.pooled:
        raise ValueError(
            'sigma="pooled" is estimated from the scatter, which denoising has removed. With '
            'noise="denoised", give the raw scan\'s sigma, or none.'
        )
    if options.has_mixture_prior and options.regularization is not None:
        raise ValueError(
            "A learned prior and regularization both borrow from other voxels, and together would "
            'shrink the maps twice over. Give prior="weak", or no regularization.'
        )
    if options.has_mixture_prior and options.pooled:
        raise ValueError(
            'sigma="pooled" samples all voxels together, by moves that cannot pass between the '
            'components of a learned prior. Give prior="weak", or sigma=None or a map.'
        )


def check_prior(prior: str | LearnedPrior, scheme: Scheme) -> None:
    """Refuse a prior that was learned for another signal model."""
    if isinstance(prior, LearnedPrior) and prior._signal != scheme.signal:
        raise ValueError(
            f"This prior was learned for {prior._signal.label}, and cannot serve "
            f'{scheme.signal.label}. Learn one with this model: prior="learned", or learn_prior.'
        )
