"""The options that all models share, checked and frozen."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from dipy_rician.inputs.dipy_keywords import read_fit_method
from dipy_rician.inputs.gradients import Protocol
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.signals.noise import MAX_COILS
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arguments import array, choice, number, optional, whole_number

LARGEST_BLOCK_RADIUS = 12
# Apparent diffusivities change by over a tenth between b-values that are further apart.
SIMILAR_B = 1.4
PRIORS = ("weak", "flat", "learned")


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """`RicianBayesModel` documents them. Make one with `read_options`."""

    regularization: str | SpatialPrior | None
    sigma: float | np.ndarray | str | None
    n_coils: float
    positive: bool | str
    prior: str | LearnedPrior
    outliers: str | None
    diffusivity_scale: float | None
    sampler: str
    block_radius: int | None
    target_ess: float
    max_sweeps: int | None
    n_samples: int
    random_seed: int
    num_threads: int | None
    verbose: bool | None
    # DIPY's. A robust method sets `outliers`, and the rest change no result.
    fit_method: str | Callable
    return_S0_hat: bool
    min_signal: float | None
    step: int | None

    @property
    def spatial(self) -> SpatialPrior | None:
        chosen = self.regularization
        return SpatialPrior(chosen) if isinstance(chosen, str) else chosen

    @property
    def pooled(self) -> bool:
        return isinstance(self.sigma, str)

    @property
    def known_sigma(self) -> float | np.ndarray | None:
        return None if isinstance(self.sigma, str) else self.sigma

    @property
    def has_mixture_prior(self) -> bool:
        return self.prior == "learned" or isinstance(self.prior, LearnedPrior)

    @property
    def is_field(self) -> bool:
        """Are voxels tied to their neighbours, by their signal or by their noise?"""
        return self.pooled or self.regularization is not None


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))


def read_options(given: dict[str, Any], signal: SignalModel) -> Options:
    """Check the entries of `given` that are named in `OPTION_NAMES`."""

    def read(check: Callable, name: str, *limits: Any) -> Any:
        return check(name, given[name], *limits)

    def read_if_given(check: Callable, name: str, *limits: Any) -> Any:
        return optional(check, name, given[name], *limits)

    options = Options(
        regularization=_regularization(given["regularization"]),
        sigma=_sigma(given["sigma"]),
        n_coils=read(number, "n_coils", 1, MAX_COILS),
        positive=read(choice, "positive", (True, "filter", False)),
        prior=_prior(given["prior"]),
        outliers=read(choice, "outliers", (None, "reject")),
        diffusivity_scale=read_if_given(number, "diffusivity_scale", 1e-30, 1e30),
        sampler=read(choice, "sampler", ("auto", "augmented", "marginal")),
        block_radius=read_if_given(whole_number, "block_radius", 0, LARGEST_BLOCK_RADIUS),
        target_ess=read(number, "target_ess", 1, 1e9),
        max_sweeps=read_if_given(whole_number, "max_sweeps", 1),
        n_samples=read(whole_number, "n_samples", 0),
        random_seed=read(whole_number, "random_seed", 0, 2**64 - 1),
        num_threads=_thread_count(given["num_threads"]),
        verbose=read(choice, "verbose", (None, True, False)),
        fit_method=read_fit_method(given["fit_method"]),
        return_S0_hat=given["return_S0_hat"],
        min_signal=_min_signal(given["min_signal"]),
        step=given["step"],
    )
    _check_combination(options, signal)
    return options


def _check_combination(options: Options, signal: SignalModel) -> None:
    if options.is_field and signal.why_no_fields:
        asked = 'sigma="pooled"' if options.regularization is None else "regularization"
        raise ValueError(f"Leave out {asked}: {signal.why_no_fields}.")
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


def _prior(value: Any) -> str | LearnedPrior:
    if isinstance(value, LearnedPrior) or (isinstance(value, str) and value in PRIORS):
        return value
    remedy = " Read a file with load_prior." if isinstance(value, str | os.PathLike) else ""
    raise ValueError(
        f"prior must be one of {', '.join(map(repr, PRIORS))} or a LearnedPrior, not "
        f"{value!r}.{remedy}"
    )


def _thread_count(value: Any) -> int | None:
    if value is not None and (not isinstance(value, Integral) or value is True or value == 0):
        raise ValueError(
            f"num_threads must be None, a number of threads, or negative to count back from "
            f"all cores, not {value!r}."
        )
    return None if value is None else int(value)


def _sigma(sigma: Any) -> float | np.ndarray | str | None:
    if sigma is None or (isinstance(sigma, str) and sigma == "pooled"):
        return sigma
    values = np.asarray(array("sigma", sigma))
    if values.dtype.kind not in "fiu" or (values.ndim == 0 and not 0 < values < np.inf):
        raise ValueError(
            f'sigma must be None, "pooled", a number above 0 or a map of them, not {sigma!r}.'
        )
    return values if values.ndim else float(values)


def _regularization(value: Any) -> str | SpatialPrior | None:
    named = isinstance(value, str) and value in ("gaussian", "edge")
    if not (named or isinstance(value, SpatialPrior | None)):
        raise ValueError(
            f'regularization must be None, "gaussian", "edge" or a SpatialPrior, not {value!r}.'
        )
    return value


def _min_signal(value: float | None) -> float | None:
    if value is not None and value <= 0:
        raise ValueError(f"min_signal must be above 0, as in DIPY, not {value}.")
    return value


def check_prior(prior: str | LearnedPrior, protocol: Protocol) -> None:
    """Refuse a learned prior of another signal model, and warn of one from other b-values."""
    if not isinstance(prior, LearnedPrior):
        return
    if prior._signal != protocol.signal:
        raise ValueError(
            f"This prior was learned for {prior._signal.label}, and cannot serve "
            f'{protocol.signal.label}. Learn one with this model: prior="learned", or learn_prior.'
        )
    largest = protocol.bvals.max() / protocol.unit
    if prior.n_voxels and not 1 / SIMILAR_B < largest / prior._largest_b < SIMILAR_B:
        warnings.warn(
            f"This prior was learned from b-values up to {prior._largest_b:g} s/mm², but these go "
            f"up to {largest:g}. What a fit measures changes with b, so the prior will bias it. "
            f"Learn one from scans of this protocol.",
            stacklevel=4,
        )
