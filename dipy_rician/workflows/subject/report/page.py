"""The report on one scan."""

import re
from collections.abc import Sequence
from html import escape

import numpy as np
from scipy import ndimage

from dipy_rician.findings.finding import Finding
from dipy_rician.inputs.b_values import b_unit
from dipy_rician.inputs.frames import to_scanner
from dipy_rician.plan import as_rows
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.support.wording import percent
from dipy_rician.verdict.judge import HEADLINES
from dipy_rician.viz import prior_views
from dipy_rician.workflows.options.flags import IDLE
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.subject.fitted import FLAG_BITS, FittedSubject, versions
from dipy_rician.workflows.subject.methods import methods
from dipy_rician.workflows.subject.record import record
from dipy_rician.workflows.subject.report.markup import document, key, methods_section, table
from dipy_rician.workflows.subject.report.pictures import (
    BLUE,
    FAINT,
    GREY,
    HEAT,
    ORANGE,
    Chart,
    Slices,
    colourise,
    contour_segments,
    rgb,
    table_picture,
)
from dipy_rician.workflows.subject.summaries import CONE_PROBABILITY

# A later flag is drawn over an earlier one.
FLAG_KEYS = {
    "noise_limited": ("noise-limited", "#56b4e9"),
    "constrained": ("data call for MK below 0", "#00c08b"),
    "nonpositive": ("not positive", "#cc79a7"),
    "not_converged": ("not converged", "#ff7a00"),
    "unfitted": ("not fitted", "#f0e442"),
}
FLAG = re.compile(
    r"(?<= )--\w+( (pooled|weak|learned|cohort|true|false|fsl|voxel|auto|reject|resampled|denoised"
    r"|\d+)\b)*"
)
NO_VOXELS = "#c8c8c8"
OUTLINE = "#ff7a00"
MOST_POINTS, MOST_SPECKS = 600, 3000


def _colour_bar(scale: Sequence[str], top: str) -> str:
    style = f"background:linear-gradient(90deg,{','.join(scale)})"
    return f'0<span class="key bar" style="{style}"></span>{top}'


def _captioned(title: str, legend: str, picture: str) -> str:
    caption = f"<figcaption><b>{title}</b><span>{legend}</span></figcaption>"
    return f'<figure class="map">{caption}{picture}</figure>'


def _figure(slices: Slices, title: str, legend: str, pixels: np.ndarray) -> str:
    return _captioned(title, legend, slices.html(pixels, title))


def _listed(found: Sequence[Finding]) -> str:
    items = "".join(f"<li>{escape(each.message)}</li>" for each in found)
    return "<ul>" + FLAG.sub(r"<code>\g<0></code>", items) + "</ul>"


def _verdict(result: FittedSubject) -> str:
    found, level, counts = result.verdict.findings, result.verdict.level, result.inspection.counts
    converged, limited = (
        percent(counts[name] / counts["mask"]) for name in ("converged", "noise_limited")
    )
    otherwise = "<p>Nothing needs changing. Leave flagged voxels out of statistics.</p>"
    return (
        f'<section class="verdict {level}"><h2>{HEADLINES[level]}</h2>'
        f"<p>Of the {counts['mask']:,} voxels in the mask, <b>{converged} converged</b> and "
        f"<b>{limited} are noise-limited</b>. The noise was taken as "
        f"{escape(str(result.fit._estimates.noise))}. The median σ is "
        f"{result.quality['sigma']:.3g}, and the SNR at b=0 {result.quality['snr']:.3g}.</p>"
        f"{_listed(found) if found else otherwise}</section>"
    )


def _plan(result: FittedSubject) -> str:
    notes = (
        _listed(result.verdict.notes) if result.verdict.notes else "<p>Nothing was repaired.</p>"
    )
    rows = [
        (name, f"{value} ({source})", why) for name, value, source, why in as_rows(result.fit.plan)
    ]
    return f'<h2>What was done before the fit</h2>{notes}<div class="run">{table(rows)}</div>'


def _mask_outline(result: FittedSubject) -> str:
    """Draw the mask's edge on the whole image, so that tissue which it misses can be seen."""
    mask, image = result.fit.mask, np.nan_to_num(result.loaded.unweighted, posinf=0)
    slices = Slices(mask, result.affine, cropped=False)
    # The square root shows dim tissue too, as under a surface coil.
    pixels = colourise(
        np.sqrt(slices.cut(image)), np.sqrt(np.quantile(image[mask], 0.98)) or 1, GREY
    )
    inside = slices.cut(mask)
    pixels[inside & ~ndimage.binary_erosion(inside, np.ones((1, 3, 3)))] = rgb([OUTLINE])[0]
    title = "The mask, over the image at the lowest b-value"
    return _figure(slices, title, key(OUTLINE, "outermost voxels of the mask"), pixels)


def _flag_map(result: FittedSubject, slices: Slices) -> str:
    pixels, flags = (
        colourise(slices.cut(result.on_grid(result.scalar("fa"))), 1, ("#303030", "#b0b0b0")),
        slices.cut(result.flags),
    )
    legend = ""
    for name, (text, colour) in FLAG_KEYS.items():
        if name == "constrained" and not result.fit._signal.constraint.bounded:
            continue
        pixels[flags & FLAG_BITS[name] > 0] = rgb([colour])[0]
        legend += key(colour, f"{text}: {result.inspection.counts[name]:,}")
    return _figure(slices, "Flagged voxels, over FA", legend, pixels)


def _maps(result: FittedSubject) -> str:
    fit, slices = result.voxels, Slices(result.fit.mask, result.affine)

    def cut(values: np.ndarray) -> np.ndarray:
        return slices.cut(result.on_grid(values))

    def scalar(title: str, values: np.ndarray, scale: Sequence[str], top: float = 0) -> str:
        top = top or float(f"{np.quantile(values, 0.98):.2g}") or 1
        pixels = colourise(cut(values), top, scale)
        return _figure(slices, title, _colour_bar(scale, f"{top:g}"), pixels)

    directions = np.abs(cut(fit.evecs[..., 0]) @ to_scanner(result.fsl_affine).T)
    colours = 255 * directions * cut(result.scalar("fa"))[..., None]
    axes = key("#f00", "left–right") + key("#0c0", "front–back") + key("#00f", "up–down")
    to_usual = 1e3 * b_unit(fit.model.gtab.bvals)
    figures = [
        _mask_outline(result),
        scalar("Fractional anisotropy (FA)", result.scalar("fa"), GREY, 1),
        _figure(slices, "Main direction, weighted by FA", axes, np.minimum(1.5 * colours, 255)),
        scalar("Mean diffusivity (MD), 10⁻³ mm²/s", to_usual * fit.md, GREY),
        *(
            scalar(f"{fit._signal.scalars()[k].title} ({k.upper()})", each, GREY)
            for k, each in result.own_scalars.items()
        ),
        _flag_map(result, slices),
    ]
    deviations = {
        each.label + (", 10⁻³ mm²/s" if each.is_diffusivity else ""): (
            f"{each.name}_std",
            to_usual if each.is_diffusivity else 1,
        )
        for each in fit._signal.main_scalars
    }
    if not fit._estimates.noise.unknown_uncertainty:
        figures += [
            scalar(f"Standard deviation of {title}", factor * result.uncertainty[name], HEAT)
            for title, (name, factor) in deviations.items()
            if name in result.uncertainty
        ]
        if result.fit._options.n_samples:
            title = f"Cone that holds the main direction with {CONE_PROBABILITY:.0%} probability"
            figures.append(scalar(f"{title}, degrees", result.uncertainty["cone"], HEAT, 90))
    figures.append(scalar("Noise level σ, in the image's unit", fit.sigma, HEAT))
    if "boundaries" in result.subject.outputs:
        figures.append(scalar("Borders that smoothing did not cross", fit.boundaries, GREY, 1))
    note = f"{slices.description} Values past the end of a scale take its last colour."
    return f'<h2>Maps</h2><p class="note">{note}</p>{"".join(figures)}'


def _left_out(result: FittedSubject) -> str:
    found = result.left_out
    facts, sources = found.facts, []
    if not (facts["left_out"] or result.request.writes_left_out):
        return ""
    if result.loaded.exclude is not None:
        sources.append(f"{facts['excluded']:,} marked by the outlier map")
    if facts["rejected"] or result.fit.plan["outliers"].value:
        sources.append(f"{facts['rejected']:,} rejected")
    note = (
        f"Of the fitted voxels' {facts['measurements']:,} measurements, "
        f"{percent(facts['left_out'] / facts['measurements'])} were left out: "
        f"{' and '.join(sources)}. A slice that motion has spoilt shows as a bright cell."
    )
    shares_in_file = np.zeros((len(found.voxels), result.fit._scheme.n_given))
    shares_in_file[:, found.volumes] = found.shares
    cells = colourise(shares_in_file, 1, HEAT)
    cells[found.voxels == 0] = rgb([NO_VOXELS])
    legend = _colour_bar(HEAT, "100%")
    if 0 in found.voxels:
        legend += key(NO_VOXELS, "no voxel fitted")
    picture = table_picture(cells, "volume, from 0", f"slice along axis {found.axis}")
    shares = _captioned("Share of each slice that was left out", legend, picture)
    slices, most = Slices(result.fit.mask, result.affine), max(found.by_voxel.max(), 1)
    pixels = colourise(slices.cut(result.on_grid(found.by_voxel)), most, HEAT)
    counts = _figure(slices, "Number left out in each voxel", _colour_bar(HEAT, str(most)), pixels)
    return f'<h2>Measurements left out</h2><p class="note">{note}</p>{shares}{counts}'


def _prior_origin(result: FittedSubject, prior: LearnedPrior) -> str:
    chosen, voxels = result.request.prior, f"{prior.n_voxels:,} voxels"
    file = result.options_used["prior"]
    origin = {
        "learned": f"It was learned from {voxels} of this scan",
        "cohort": f"It was learned from {voxels} of a cohort of {chosen.n_subjects}",
        "study": f"It is the study's, and was learned from {voxels} of {chosen.n_subjects} scans",
        "file": f"It was read from {file}, and had been learned from {voxels}",
        "object": f"It was given, and had been learned from {voxels}",
    }[chosen.source]
    if not prior.n_voxels:
        origin = "It is the built-in prior, as there was too little tissue to learn from"
    written = (
        f", and is in {result.subject.outputs['prior'].name}" if "prior" in result.written else ""
    )
    return escape(f"{origin}. It has the fingerprint {fingerprint(prior)}{written}.")


def _prior(result: FittedSubject) -> str:
    if (prior := result.fit.prior) is None:
        return ""
    charts = ""
    for view in prior_views.prior_views(result.fit, prior, MOST_SPECKS):
        chart = Chart(view.x, view.y, prior_views.MD_LABEL, view.name.upper(), height=340)
        chart.cloud(view.voxels[:, 0], view.voxels[:, 1], FAINT)
        legend = ""
        for share, level, colour in zip(
            prior_views.SHARES, view.levels, prior_views.COLOURS, strict=True
        ):
            chart.segments(contour_segments(view.x, view.y, view.density, level), colour)
            legend = key(colour, f"{share:.0%} of the prior") + legend
        charts += chart.html(key(FAINT, "voxels") + legend)
    note = (
        f"{_prior_origin(result, prior)} Noisy voxels are drawn towards where the prior is dense, "
        f"which lowers their error. A cluster of voxels far from "
        f"the contours is tissue that the prior hardly knows."
    )
    return f'<h2>The prior</h2><p class="note">{note}</p><div class="charts">{charts}</div>'


def _model_check(result: FittedSubject) -> str:
    check, bvals = result.inspection.residuals, result.fit.model.gtab.bvals
    heads = ("b", "Volumes", "Measured", "Expected", "Difference", "Signal / σ", "Residual size")
    rows = [
        (
            f"{round(s.b / b_unit(bvals)) * b_unit(bvals):g}",
            s.volumes,
            f"{s.measured:.5g}",
            f"{s.expected:.5g}",
            f"{s.misfit:+z.1%}",
            f"{s.snr:.1f}",
            f"{s.residual_rms:.2f}",
        )
        for s in check.shells
    ]
    signals = np.array([(s.measured, s.expected, s.noise_free) for s in check.shells])
    b, signals = np.array([s.b for s in check.shells]), signals / signals[0, 1]
    decay = Chart(b, np.r_[0, signals.ravel().round(1)], "b-value", "signal, relative to lowest b")
    decay.line(b, signals[:, 2], FAINT, dashed=True)
    decay.line(b, signals[:, 1], BLUE)
    decay.dots(b, signals[:, 0], ORANGE)
    legend = key(ORANGE, "measured") + key(BLUE, "expected") + key(FAINT, "without noise")

    dropouts = (each for each in result.verdict.findings if each.kind == "dropout")
    volumes = result.fit._scheme.volumes
    odd = np.isin(volumes, [i for each in dropouts for i in each.details.get("volumes", [])])
    drift = Chart(volumes, np.r_[-1, 1, check.by_volume], "volume, from 0", "mean residual")
    drift.dots(volumes[~odd], check.by_volume[~odd], BLUE)
    drift.dots(volumes[odd], check.by_volume[odd], ORANGE)
    # S0 and each power of b can match one shell, and a curve through no more says nothing.
    by_shell = decay.html(legend) if len(b) > result.fit._signal.highest_power + 1 else ""
    outliers = "In units of the noise. A volume far from 0 suggests motion or signal loss."
    return (
        f'<h2>The model against the data</h2><p class="note">Means by shell, over '
        f"{check.n_voxels:,} voxels. The expected signal includes the noise floor. Residuals are "
        f"in units of the noise: their size should be about 1 or less, and is near 0 for a lone "
        f'b=0 volume, which S0 absorbs.</p>{table(rows, heads)}<div class="charts">'
        f"{by_shell}{drift.html(outliers)}</div>"
    )


def _traces(result: FittedSubject) -> str:
    fit = result.fit
    if not len(log_posterior := fit.diagnostics.log_posterior):
        return ""
    traces = {"relative log posterior": log_posterior - log_posterior[-1]}
    for name, trace in fit.hyperparameter_traces.items():
        if name == "spectrum":
            traces |= {f"log₁₀ power, degree {2 * i}": np.log10(t) for i, t in enumerate(trace.T)}
        elif name == "rho":
            traces["rho"] = trace
    charts, burn_in = "", fit.diagnostics.burn_in
    for name, trace in traces.items():
        sweeps = np.arange(0, len(trace), -(-len(trace) // MOST_POINTS))
        # The first sweeps can be so far off that all the rest would look level.
        sweeps = sweeps[sweeps >= burn_in // 10]
        chart = Chart(sweeps, trace[sweeps], "sweep", name)
        for part, colour in ((sweeps <= burn_in, FAINT), (sweeps >= burn_in, BLUE)):
            chart.line(sweeps[part], trace[sweeps[part]], colour)
        charts += chart.html("")
    return (
        f'<h2>Sampling of the field</h2><p class="note">The first {burn_in:,} sweeps, in grey, '
        f'were discarded. After them no trace should drift.</p><div class="charts">{charts}</div>'
    )


def _gradients(result: FittedSubject) -> list[tuple[str, str]]:
    if "grad_dev" not in result.subject.inputs:
        return []
    text = "off by up to {median:.1%} in the median voxel, and {largest:.1%} in the worst"
    return [("gradients", text.format_map(result.gradient_deviations))]


def _methods(result: FittedSubject) -> str:
    return methods_section(methods([record(result)]))


def _run(result: FittedSubject) -> str:
    used = result.options_used
    options = [f"{k} = {v}" for k, v in used.items() if v is not None and k not in IDLE]
    rows = [
        *((key, result.subject.shared_name(path)) for key, path in result.subject.inputs.items()),
        ("shape", " × ".join(map(str, result.loaded.series.shape))),
        ("options", ", ".join(options)),
        *_gradients(result),
        ("fit", f"{result.seconds:.1f} s"),
        ("versions", ", ".join(f"{name} {version}" for name, version in versions().items())),
        *(("warning", text) for text in result.warnings),
    ]
    return f'<h2>This run</h2><div class="run">{table(rows)}</div>'


def report(result: FittedSubject) -> str:
    parts = _verdict, _plan, _maps, _left_out, _prior, _model_check, _traces, _methods, _run
    title = f"Rician {result.fit._signal.name} fit"
    return document(title, result.subject.inputs["dwi"].name, [part(result) for part in parts])
