"""Figures of a fit. They need matplotlib, but no display, and leave pyplot's state alone."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dipy.data import get_sphere
from numpy.typing import ArrayLike

from dipy_rician.fit import RicianBayesFit
from dipy_rician.inputs import options
from dipy_rician.posterior import central_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_glyphs", "plot_maps", "plot_traces"]

MOST_GLYPHS = 1600
COLUMNS = 4


class _Style(NamedTuple):
    title: str
    colours: str = "magma"
    limits: tuple[float, float] | None = None


_STYLES = {
    "fa": _Style("FA", "gray", (0, 1)),
    "color_fa": _Style("Colour FA"),
    **{name: _Style(name.upper(), "gray") for name in ("md", "ad", "rd", "ga")},
    "S0_hat": _Style("S0", "gray"),
    "sigma": _Style("Noise level σ"),
    "variance": _Style("Noise variance σ²"),
    "cone": _Style("90% cone of direction (°)", limits=(0, 90)),
    "dic": _Style("DIC", "viridis"),
    "effective_parameters": _Style("Effective parameters", "viridis"),
    "boundaries": _Style("Boundaries", limits=(0, 1)),
    "acceptance": _Style("Acceptance rate", "viridis", (0, 1)),
    "ess": _Style("Effective sample size", "viridis"),
    "rhat": _Style("R-hat", "viridis", (1, 1.05)),
    "converged": _Style("Converged", "viridis", (0, 1)),
    "noise_limited": _Style("Noise-limited", "viridis", (0, 1)),
}
_WITH_STD = ("fa", "md", "ad", "rd", "ga")
_STYLES |= {f"{name}_std": _Style(f"Posterior sd of {name.upper()}") for name in _WITH_STD}
_SYMBOLS = {"eta": "η", "lam": "λ", "gamma": "γ", "rho": "ρ", "sigma": "σ", "S0_hat": "S0"}


def _figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Figures need matplotlib: pip install matplotlib.") from error
    return Figure(figsize=(width, height), layout="constrained")


def _grid(
    figure: Any, count: int, columns: int, width: float, height: float
) -> tuple["Figure", list[Any]]:
    """`count` panels in rows of nearly equal length."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    if figure is None:
        figure = _figure(columns * width, rows * height)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


class _Plane:
    """One slice of a fit, with its first axis to the right and its second upwards."""

    def __init__(
        self, fit: RicianBayesFit, axis: int, index: int | None, voxel_size: ArrayLike | None
    ) -> None:
        ndim = len(fit.shape)
        if ndim not in (2, 3):
            raise ValueError(f"Only a 2-D or 3-D fit has slices, but its shape is {fit.shape}.")
        axis = options.choice("axis", axis, (0, 1, 2))
        self.axes = [each for each in range(3) if each != axis]
        self.where: tuple = ()
        if ndim == 3:
            used = np.flatnonzero(fit.mask.any(axis=tuple(self.axes)))
            if index is None:
                index = used[len(used) // 2] if len(used) else 0
            index = options.whole_number("index", index, -fit.shape[axis], fit.shape[axis] - 1)
            self.where = (slice(None),) * axis + (index,)
        self.fit = fit[self.where]
        self.inside = self.fit.mask & ~self.fit.diagnostics.unfitted
        if not self.inside.any():
            raise ValueError("This slice holds no fitted voxel. Give another index.")
        sizes = np.ones(3) if voxel_size is None else np.asarray(voxel_size, float)
        if sizes.shape not in ((3,), (ndim,)) or not (sizes > 0).all():
            raise ValueError(
                f"voxel_size must be a number above 0 for each axis, not {voxel_size!r}."
            )
        self.spacing = sizes[self.axes] if len(sizes) == 3 else sizes
        self.box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(self.inside))
        self.inside = self.inside[self.box]
        width, height = self.inside.shape * self.spacing
        self.extent = (0, width, 0, height)
        self.tallness = float(np.clip(height / width, 0.3, 2))

    def show(self, panel: Any, values: np.ndarray, **style: Any) -> Any:
        """Draw a map of the box, on black outside the mask."""
        outside = ~self.inside if values.ndim == 2 else ~self.inside[..., None].repeat(3, -1)
        panel.set(facecolor="black", xticks=[], yticks=[])
        pixels = np.ma.array(values, mask=outside).swapaxes(0, 1)
        return panel.imshow(
            pixels, origin="lower", extent=self.extent, interpolation="nearest", **style
        )


def _named_map(fit: RicianBayesFit, name: str) -> np.ndarray:
    if name not in _STYLES:
        raise ValueError(f"There is no map {name!r}. Give one of {', '.join(_STYLES)}.")
    if name.endswith("_std"):
        return fit.posterior.std(name.removesuffix("_std"))
    if name == "cone":
        return fit.posterior.cone(prob=0.9)
    if name == "variance":
        return fit.sigma**2
    return getattr(fit.diagnostics if hasattr(type(fit.diagnostics), name) else fit, name)


def _draw_map(plane: _Plane, panel: Any, values: np.ndarray, style: _Style) -> None:
    values = np.asarray(values[plane.box], float)
    panel.set_title(style.title, fontsize="medium")
    if values.ndim == 3:
        plane.show(panel, values.clip(0, 1))
        for i, colour in enumerate(("red", "green", "blue")):
            place = {"transform": panel.transAxes, "ha": "center", "va": "top"}
            panel.text(0.3 + 0.2 * i, -0.04, "xyz"[i], color=colour, weight="bold", **place)
        return
    shown = values[plane.inside & np.isfinite(values)]
    low, high = style.limits or np.quantile(shown if len(shown) else [0, 1], [0.01, 0.99])
    if style.colours != "viridis" and style.limits is None:
        low = min(low, 0)
    image = plane.show(panel, values, cmap=style.colours, vmin=low, vmax=high)
    bar = panel.figure.colorbar(
        image, panel.inset_axes((0.05, -0.09, 0.9, 0.05)), location="bottom"
    )
    bar.ax.locator_params(nbins=4)
    bar.ax.tick_params(labelsize="small")
    # A multiplier such as 1e-3 would be set apart from the bar, where it is easily missed.
    bar.ax.xaxis.set_major_formatter("{x:g}")


def plot_maps(
    fit: RicianBayesFit,
    maps: str | Sequence[str] | Mapping[str, ArrayLike] = ("fa", "md", "color_fa"),
    *,
    axis: int = 2,
    index: int | None = None,
    voxel_size: ArrayLike | None = None,
    figure: Any = None,
) -> "Figure":
    """Draw one slice of some maps, side by side.

    Parameters
    ----------
    fit : RicianBayesFit
        Of a 3-D image, or of a 2-D one, which is drawn as it is.
    maps : str, sequence of str, or dict, optional
        Names among ``fa, md, ad, rd, ga``, each of those with ``_std``, and ``color_fa, cone,
        S0_hat, sigma, variance, dic, effective_parameters, boundaries, acceptance, ess, rhat,
        converged, noise_limited``. Or a dict from titles to arrays of the fit's shape.
    axis : {0, 1, 2}, optional
        The axis to cut across. The first of the others runs right, and the second up.
    index : int, optional
        The slice. By default the middle one of the mask.
    voxel_size : array_like, optional
        The spacing along each axis, for the right proportions.
    figure : matplotlib Figure or SubFigure, optional
        An empty one to draw in. By default a new one, of a size to suit.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_maps(fit, ["fa", "fa_std", "cone"]).savefig("maps.png")  # doctest: +SKIP
    """
    plane = _Plane(fit, axis, index, voxel_size)
    layers = []
    if isinstance(maps, Mapping):
        for title, values in maps.items():
            if np.shape(values) not in (fit.shape, (*fit.shape, 3)):
                raise ValueError(
                    f"The map {title!r} has shape {np.shape(values)}, but the fit has {fit.shape}."
                )
            layers.append((np.asarray(values)[plane.where], _Style(title, "viridis")))
    else:
        names = [maps] if isinstance(maps, str) else maps
        layers = [(_named_map(plane.fit, name), _STYLES[name]) for name in names]
    if not layers:
        raise ValueError("Give at least one map to draw.")
    figure, panels = _grid(figure, len(layers), COLUMNS, 2.8, 2.7 * plane.tallness + 0.9)
    for panel, (values, style) in zip(panels, layers, strict=True):
        _draw_map(plane, panel, values, style)
    return figure


def plot_glyphs(
    fit: RicianBayesFit,
    kind: str = "odf",
    *,
    axis: int = 2,
    index: int | None = None,
    voxel_size: ArrayLike | None = None,
    figure: Any = None,
) -> "Figure":
    """Draw each voxel's ODF or diffusivity profile, over FA.

    Each glyph is scaled to fill its voxel, and coloured by direction: x red, y green, z blue.
    Directions are those of the b-vectors, taken to run along the image's axes.

    Parameters
    ----------
    fit : RicianBayesFit
        A region, such as ``fit[30:50, 40:60]``, with at most 1,600 voxels in the slice.
    kind : {"odf", "diffusivity"}, optional
        What the radius shows. Only the ODF has its peaks along crossing fibres.
    axis : {0, 1, 2}, optional
        The axis to cut across and look along. For a 2-D fit, the one that it lacks.
    index : int, optional
        The slice. By default the middle one of the mask.
    voxel_size : array_like, optional
        The spacing along each axis, for the right proportions.
    figure : matplotlib Figure or SubFigure, optional
        An empty one to draw in. By default a new one, of a size to suit.

    Returns
    -------
    matplotlib.figure.Figure
    """
    kind = options.choice("kind", kind, ("odf", "diffusivity"))
    plane = _Plane(fit, axis, index, voxel_size)
    if (count := int(plane.inside.sum())) > MOST_GLYPHS:
        raise ValueError(
            f"The slice has {count} voxels, and glyphs are legible for at most {MOST_GLYPHS}. "
            f"Give a region, such as fit[30:50, 40:60]."
        )
    side = float(np.clip(0.45 * max(plane.inside.shape), 4, 10)) / max(plane.tallness, 1)
    figure, (panel,) = _grid(figure, 1, 1, max(side, 3), side * plane.tallness + 0.4)
    from matplotlib.collections import PolyCollection

    region = plane.fit[plane.box]
    plane.show(panel, region.fa, cmap="gray", vmin=0, vmax=2.5)
    sphere = get_sphere(name="repulsion724")
    voxels = region[plane.inside]
    radii = (voxels.odf(sphere) if kind == "odf" else voxels.adc(sphere)).clip(0)
    radii /= np.maximum(radii.max(axis=1, keepdims=True), 1e-300)
    # The far half is hidden: a face is seen if it turns to the viewer, and near ones go on top.
    corners = (radii[..., None] * sphere.vertices)[:, sphere.faces]
    normals = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0])
    normals *= np.sign((normals * corners[:, :, 0]).sum(axis=-1, keepdims=True))
    facing = normals[..., axis] / np.maximum(np.linalg.norm(normals, axis=-1), 1e-300)
    voxel, face = np.nonzero(facing > 0)
    by_depth = np.argsort(corners[voxel, face, :, axis].sum(axis=1))
    voxel, face = voxel[by_depth], face[by_depth]

    centres = (np.argwhere(plane.inside) + 0.5) * plane.spacing
    outlines = 0.48 * plane.spacing.min() * corners[voxel, face][..., plane.axes]
    hues = np.abs(sphere.vertices[sphere.faces].mean(axis=1))
    colours = (0.15 + 0.85 * hues[face]) * (0.6 + 0.4 * facing[voxel, face, None])
    faces = PolyCollection(centres[voxel, None] + outlines, color=colours, linewidth=0.2)
    faces.set_rasterized(True)
    panel.add_collection(faces, autolim=False)
    title = "ODF" if kind == "odf" else "Diffusivity profile"
    panel.set_title(f"{title}, order {fit.model.order}", fontsize="medium")
    return figure


def _field_traces(fit: RicianBayesFit) -> dict[str, np.ndarray]:
    if not len(fit.diagnostics.log_posterior):
        raise ValueError(
            "A voxelwise fit has no traces of the whole image. Give one voxel, such as "
            "fit[40, 50, 20]."
        )
    traces = fit.hyperparameter_traces
    spectrum = traces.pop("spectrum", None)
    if spectrum is not None and "eta" not in traces:
        traces |= {f"power of degree {2 * i}": trace for i, trace in enumerate(spectrum.T)}
    return {"log posterior": fit.diagnostics.log_posterior, **traces}


def plot_traces(
    fit: RicianBayesFit,
    names: str | Sequence[str] = ("fa", "md", "S0_hat", "sigma"),
    *,
    figure: Any = None,
) -> "Figure":
    """Draw the course of the sampler.

    Parameters
    ----------
    fit : RicianBayesFit
        For one voxel, such as ``fit[40, 50, 20]``, its kept draws are shown over their 90%
        interval. For a field fit of more, the log posterior and the hyperparameters are, with
        burn-in shaded.
    names : str or sequence of str, optional
        For one voxel, the scalar quantities to draw.
    figure : matplotlib Figure or SubFigure, optional
        An empty one to draw in. By default a new one, of a size to suit.

    Returns
    -------
    matplotlib.figure.Figure
    """
    one_voxel = math.prod(fit.shape) == 1
    if one_voxel:
        if not fit.mask.all() or fit.diagnostics.unfitted.any():
            raise ValueError("This voxel was not fitted. Give one inside the mask.")
        names = [names] if isinstance(names, str) else names
        traces = {name: fit.posterior.draws(name).ravel() for name in names}
        if not traces or any(len(each) != fit.posterior.n_samples for each in traces.values()):
            raise ValueError(f'Give names of scalars, such as "fa", not {names}.')
    else:
        traces = _field_traces(fit)
    figure, panels = _grid(figure, len(traces), 2, 4.5, 2.2)
    for panel, (name, trace) in zip(panels, traces.items(), strict=True):
        panel.plot(trace, linewidth=0.9)
        label = _SYMBOLS.get(name) or (_STYLES[name].title if name in _STYLES else name)
        panel.set(ylabel=label, xlabel="kept draw" if one_voxel else "sweep", xmargin=0)
        if one_voxel:
            panel.axhspan(*central_interval(trace, 0.9, 0), alpha=0.15, label="90% interval")
            continue
        burn_in = fit.diagnostics.burn_in
        panel.axvspan(0, burn_in, color="0.88", label="burn-in")
        # The first sweeps can be so far off that all the rest would look level.
        if margin := 0.3 * np.ptp(later := trace[burn_in // 10 :]):
            panel.set_ylim(later.min() - margin, later.max() + margin)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", frameon=False)
    return figure
