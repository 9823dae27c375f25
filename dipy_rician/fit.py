"""`BayesFit`, the base class of the fits that models return.

A fit holds the sampler's `Estimates`, a table with one row for each fitted voxel, and `rows`, an
array of the image's shape that gives each voxel's row. Maps are computed from the table on demand.
Slicing a fit slices only `rows`, so it copies no draws.
"""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterable
from typing import Any, Protocol, Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_rician.diagnostics import Diagnostics
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.exclusions import unpack_marks
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.image import read_own_data, read_voxels
from dipy_rician.options import Options
from dipy_rician.plan import Plan, planned_repairs, planned_scheme
from dipy_rician.posterior import Posterior, Quantity, check_name
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.results.arviz import inference_data
from dipy_rician.results.estimates import OUTSIDE, Estimates, compact
from dipy_rician.results.hdf5 import Saved, write_fit
from dipy_rician.sampling.field.schedule import LOG_DENSITIES
from dipy_rician.signals.basis import coefficient_names
from dipy_rician.signals.editable_maps import EditableMaps
from dipy_rician.support import arguments as checked
from dipy_rician.unshrunk.maps import unshrunk_maps
from dipy_rician.verdict.inspection import Inspection
from dipy_rician.verdict.judge import Verdict, data_findings, posterior_findings, verdict_of


class Model(Protocol):
    """The attributes that a fit reads from the model that made it."""

    gtab: GradientTable
    order: int
    _table: Scheme


class BayesFit(EditableMaps):
    """The base class of all fits. Slices of a fit share its estimates and its plan."""

    plan: Plan
    """What was left out, rescaled and assumed before sampling, and on what evidence."""

    def __init__(
        self, model: Model, options: Options, plan: Plan, estimates: Estimates, rows: np.ndarray
    ) -> None:
        # The model's attributes may change later, so the fit keeps what it was made with.
        self.model, self._options, self._estimates = model, options, estimates
        self.plan = plan
        super().__init__(model._table.signal, estimates.parameters, np.asarray(rows))

    @functools.cached_property
    def _scheme(self) -> Scheme:
        """The volumes and the runs that were fitted."""
        return planned_scheme(self.plan, self.model._table)

    @property
    def _entry_names(self) -> dict[str, tuple[str, ...]]:
        """The names of the entries of each map that has several, which ArviZ labels them with."""
        return {"coefficients": coefficient_names(self._signal.terms[0].order)}

    @functools.cached_property
    def _used(self) -> Options:
        """The options that the sampler used, after the survey had decided the open ones."""
        return self._options.following(self.plan).under(self._estimates.noise)

    def _with(self, estimates: Estimates, rows: np.ndarray) -> Self:
        """Return a fit of the same model, options and plan, but with these estimates and rows."""
        return type(self)(self.model, self._options, self.plan, estimates, rows)

    def _measurements(self, data: Data, voxels: np.ndarray) -> np.ndarray:
        """Read the voxels with these flat indices as the sampler did, with NaN if left out."""
        stored = read_voxels(data, self.shape, voxels)
        left_out = self._estimates.left_out(self._rows.flat[voxels])
        return self._used.noise_model.read(
            planned_repairs(self.plan).apply(stored, self._scheme, left_out)
        )

    def __getitem__(self, index: Any) -> Self:
        part = self._with(self._estimates, self._rows[index])
        part._take_edits(self, index)
        return part

    def __reduce__(self) -> tuple:
        """Pickle only the rows that this slice uses. Any edits go to `__setstate__`."""
        return (
            type(self),
            (self.model, self._options, self.plan, *compact(self._estimates, self._rows)),
            self._edits() or None,
        )

    def __repr__(self) -> str:
        prior = self._options.prior if self.prior is None else "learned"
        return (
            f"<{type(self).__name__} of {self._signal.label}, shape {self.shape}: "
            f"{np.count_nonzero(self._inside):,} voxels fitted under the {prior} prior>"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data without its last axis."""
        return self._rows.shape

    @property
    def mask(self) -> np.ndarray:
        """The voxels that were to be fitted. ``diagnostics.unfitted`` marks any that failed."""
        return np.asarray(self._rows != OUTSIDE)

    @property
    def posterior(self) -> Posterior:
        """Draws, standard deviations and credible intervals of any map."""
        self._warn_of_edits()
        return Posterior(self)

    def _warn_of_edits(self) -> None:
        """Warn if the maps were edited, since the draws do not follow such edits."""
        if edits := self._edits():
            warnings.warn(
                f"This fit was edited in {' and '.join(edits)}, but its posterior is still that of "
                f"the data. To edit the draws too, give a function that edits each, as in "
                f"posterior.std(function).",
                stacklevel=3,
            )

    @property
    def diagnostics(self) -> Diagnostics:
        """Maps of convergence, and of where the data say little."""
        return Diagnostics(self._signal, self._estimates, self._rows)

    @property
    def prior(self) -> LearnedPrior | None:
        """The learned prior that was used, or None. Pass it to another model as `prior`."""
        return self._estimates.prior

    @property
    def noise(self) -> str:
        """The noise model that was used: "rice", "resampled", "denoised" or "gaussian"."""
        return self._estimates.noise.kind

    @property
    def outliers(self) -> np.ndarray:
        """Booleans of the data's shape, true for the measurements that were left out as bad.

        Those are the excluded, the clipped and the rejected measurements. The array is false
        wherever no voxel was fitted. It does not mark whole shells or duplicate volumes that were
        left out; for those see ``plan["volumes"]``. The fit stores one bit for each measurement,
        and builds this array anew on every access.
        """
        n_volumes = self._scheme.n_given
        if "outliers" not in self._estimates.maps:
            return np.zeros((*self.shape, n_volumes), bool)
        return unpack_marks(self._map(self._estimates.maps["outliers"]), n_volumes)

    @property
    def diffusivity_scale(self) -> float:
        """The diffusivity that the prior was scaled to, in the inverse unit of the b-values.

        It is the model's `diffusivity_scale`, a `LearnedPrior`'s own, or else found from the data.
        """
        return float(self._estimates.facts["diffusivity_scale"])

    @property
    def dic(self) -> np.ndarray:
        r"""The deviance information criterion of each voxel. Lower is better, and voxels add up.

        With the deviance :math:`D = -2 \log p(y | \theta, \sigma)`, it is
        :math:`2 \bar D - D(\bar\theta, \bar\sigma)`, where bars are posterior means
        (Spiegelhalter et al., 2002).

        The deviance leaves out a term that depends only on the data, Σ log y for one coil. It is
        the same for every model, and is infinite if a measurement is 0.
        """
        return self._map(self._estimates.maps["dic"])

    @property
    def effective_parameters(self) -> np.ndarray:
        """The effective number of parameters, which is the penalty in `dic`.

        It is the mean deviance minus the deviance at the posterior mean.
        """
        return self._map(self._estimates.maps["effective_parameters"])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """The draws of the spatial prior's hyperparameters, by name; empty without that prior.

        Each has one entry for each sweep after burn-in. ``spectrum`` is there at every order,
        ``eta`` and ``lam`` at orders 2 and 4, ``gamma`` at order 4, and ``rho`` if S0 is smoothed.
        `SpatialPrior` describes them.
        """
        start = self.diagnostics.burn_in
        return {name: trace[start:] for name, trace in self.hyperparameter_traces.items()}

    @property
    def hyperparameter_traces(self) -> dict[str, np.ndarray]:
        """The same draws as `hyperparameters`, but with burn-in included."""
        traces = self._estimates.traces
        return {name: traces[name].copy() for name in traces if name not in LOG_DENSITIES}

    @property
    def edge_weights(self) -> np.ndarray:
        """The posterior mean weight between each voxel and the next, along each image axis.

        Near 1 the two are smoothed together, and near 0 an edge separates them. It is 0 where there
        is no such neighbour. Only a fit with ``regularization="edge"`` has it.
        """
        return self._edge_map("edge_weights")

    @property
    def boundaries(self) -> np.ndarray:
        """A map of edges, from 0 to 1: one minus each voxel's least weight to any neighbour."""
        return self._edge_map("boundaries")

    def _edge_map(self, name: str) -> np.ndarray:
        if name not in self._estimates.maps:
            raise AttributeError(f'Only a fit with regularization="edge" has {name}.')
        return self._map(self._estimates.maps[name])

    def unshrunk(self, name: Quantity, data: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Remove the prior's shrinkage from a map, so that it can be averaged over a region.

        The fit's own maps are the best estimate of each voxel, but a prior shrinks them towards
        typical values. The unshrunk map is noisier and nearly unbiased, which suits small regions
        and thin tracts. Do not clip it, although an FA may lie below 0.

        Parameters
        ----------
        name : str or callable
            A map, such as ``"fa"`` or ``"mk"``, or a smooth function that computes one from a fit
            voxel by voxel.
        data : array_like (..., volumes)
            The data that were fitted. For a slice of a fit, the same slice of them.

        Returns
        -------
        value, std : ndarray
            The map, and its standard error. Both are NaN where the data say too little, as in
            fluid under the noise floor, and 0 outside the mask.

        Raises
        ------
        ValueError
            If these are not the data that were fitted, or the fit keeps no draws.

        Examples
        --------
        >>> mk, std = fit.unshrunk("mk", data)  # doctest: +SKIP
        >>> np.nanmean(mk[region])  # doctest: +SKIP
        """
        check_name(name, self._signal)
        self._warn_of_edits()
        return unshrunk_maps(self, name, data)

    def check(self, data: ArrayLike, affine: ArrayLike | None = None) -> Verdict:
        """Tell whether to trust this fit, from its diagnostics and from the data.

        The verdict holds what the survey found and could not repair, and what only the fit shows:
        misfit, a prior that decides the maps, and flagged voxels. If the fit was made without a
        survey, the data are surveyed now.

        Parameters
        ----------
        data : array_like (..., volumes)
            The data that were fitted. For a slice of a fit, the same slice of them.
        affine : array_like (4, 4), optional
            The image's affine. It tells whether a flipped x axis is FSL's convention.

        Returns
        -------
        Verdict
            Its ``level`` is "ok", "caution" or "unreliable", and its ``findings`` say why. Its
            ``notes`` tell what was repaired.

        Raises
        ------
        ValueError
            If the data have another shape than those that were fitted.

        Examples
        --------
        >>> print(fit.check(data, affine))  # doctest: +SKIP
        """
        inspection = Inspection(self, read_own_data(data, (*self.shape, self._scheme.n_given)))
        matrix = None if affine is None else checked.affine_matrix(affine)
        return verdict_of([*data_findings(inspection, matrix), *posterior_findings(inspection)])

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, its draws and its model to one HDF5 file.

        If the write fails, no partial file is left.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists. `load_fit` reads it.
        """
        contents = self._options, self.plan, self._estimates, self._rows, self._edits()
        write_fit(path, Saved(self._signal, self._scheme.gtab, *contents))

    def to_arviz(self, names: str | Iterable[str] | None = None) -> Any:
        """Convert the kept draws for ArviZ, as one chain.

        The result holds every draw of every voxel in memory, so slice a large fit first.

        Parameters
        ----------
        names : str or iterable of str, optional
            The quantities, as in ``posterior.draws``. By default FA, MD, S0, σ and the tensor's
            entries, and for kurtosis also MK and the kurtosis tensor.

        Returns
        -------
        InferenceData, or DataTree from ArviZ 1.0 on
            Unless the fit is of one voxel, a dimension ``voxel`` runs over the fitted voxels,
            labelled by their index, such as ``"3,0"``.
        """
        if names is None:
            arrays = (each.attribute for each in self._signal.own_arrays if each.has_std)
            scalars = (each.name for each in self._signal.main_scalars)
            names = [*scalars, "S0_hat", "sigma", "coefficients", *arrays]
        names = [names] if isinstance(names, str) else names
        posterior = self[self._inside].posterior
        drawn = {name: posterior.draws(name) for name in names}
        return inference_data(drawn, self._inside, self._entry_names)
