"""Bias and calibration of voxelwise fits, beside DIPY's WLS and NLLS."""

import itertools

import living
import numpy as np
import phantom
from common import (
    converged,
    covers,
    load_scan,
    md_bias,
    mean_diffusivity,
    ours,
    peer,
    row,
    simulate,
    table,
    tissue,
)
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.dti import fractional_anisotropy

from dipy_rician import RicianBayesModel, RicianKurtosisModel, compare_orders

CASES = [("clinical", 20), ("short", 20), ("high_b", 15), ("multishell", 10), ("wide", 15)]
SEEDS, VOXELS = 10, 4000
STRAY_CASES = (
    *((name, RicianBayesModel) for name in ("siemens_b2000", "philips_b1000", "twoshell_b2000")),
    *(
        (name, RicianKurtosisModel)
        for name in ("twoshell_b2000", "multishell_b6000", "water_b2000")
    ),
)


def tensors(folder):
    table(
        "Order 2",
        "tissue",
        "protocol, SNR",
        "MD bias",
        "WLS",
        "NLLS",
        "FA bias",
        "WLS",
        "NLLS",
        "σ bias",
        "90% holds MD",
        "FA",
        "converged",
        "noise-limited",
    )
    for name, n in (("white", 2000), ("grey", 1000), ("fluid", 300)):
        for protocol, snr in CASES:
            truth = tissue(name, n)
            gtab, data = simulate(protocol, truth, snr)
            fits = [ours(gtab, data).fit, *(peer(gtab, data, m).fit for m in ("WLS", "NLLS"))]
            fit, fa = fits[0], fractional_anisotropy(np.linalg.eigvalsh(truth[0]))
            row(
                name,
                f"{protocol}, {snr}",
                *(md_bias(f, truth) for f in fits),
                *(f"{f.fa.mean() - fa:+.3f}" for f in fits),
                f"{fit.sigma.mean() * snr / phantom.S0 - 1:+.1%}",
                f"{covers(fit, 'md', mean_diffusivity(truth)).mean():.0%}",
                f"{covers(fit, 'fa', fa).mean():.0%}" if name == "white" else "",
                converged(fit),
                f"{fit.diagnostics.noise_limited.mean():.0%}",
            )


def crossing(degrees, n, snr):
    """Two equal fibres in randomly turned voxels: their axes, the table and the data."""
    turns = np.linalg.qr(np.random.default_rng(2).normal(size=(n, 3, 3)))[0]
    angle = np.radians(degrees)
    axes = np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]) @ turns
    gtab = phantom.protocol("high_b")
    clean = phantom.signal(gtab, phantom.cylinders(axes)).mean(axis=1)
    return axes, gtab, phantom.add_noise(clean, snr, 3)


def orders(folder):
    table("Order 4 on high_b", "voxels", "two peaks", "mean error", "DIC prefers order 4")
    sphere = default_sphere.subdivide(n=1)
    for degrees, snr in ((90, 30), (70, 30), (0, 50)):
        axes, gtab, data = crossing(degrees, 500, snr)
        fits = [ours(gtab, data, order=order).fit for order in (2, 4)]
        peaks = [peak_directions(odf, sphere)[0] for odf in fits[1].odf(sphere)]
        errors = [
            np.degrees(np.arccos(np.abs(true @ found.T).max(axis=1).clip(0, 1))).mean()
            for true, found in zip(axes, peaks, strict=True)
            if len(found) == (2 if degrees else 1)
        ]
        row(
            f"crossing at {degrees}°, SNR {snr}" if degrees else f"one fibre, SNR {snr}",
            f"{np.mean([len(found) == 2 for found in peaks]):.0%}",
            f"{np.mean(errors):.1f}°",
            f"{np.mean(compare_orders(fits).preferred == 4):.0%}",
        )
    table("White matter on multishell at SNR 10", "order", "MD bias", "90% holds MD", "converged")
    truth = tissue("white", 300)
    for order in (4, 6):
        fit = ours(*simulate("multishell", truth, 10), order=order).fit
        row(
            order,
            md_bias(fit, truth),
            f"{covers(fit, 'md', mean_diffusivity(truth)).mean():.0%}",
            converged(fit),
        )


def noise(folder):
    table("Noise models", "data", "model", "MD bias", "σ bias", "converged")
    white, grey = tissue("white", 1000), tissue("grey", (12, 12, 8))
    coils = (
        "white, multishell, SNR 30, 8 coils",
        white,
        simulate("multishell", white, 30, n_coils=8),
        30,
    )
    floor = "grey, high_b, SNR 15", grey, simulate("high_b", grey, 15), 15
    for (label, truth, scan, snr), options in (
        (coils, {"n_coils": 8}),
        (coils, {"n_coils": 1}),
        (floor, {"sigma": None}),
        (floor, {"sigma": "pooled"}),
        (floor, {"sigma": round(phantom.S0 / 15, 2)}),
    ):
        fit = ours(*scan, **options).fit
        model = ", ".join(f"`{name}={value!r}`" for name, value in options.items())
        row(
            label,
            model,
            md_bias(fit, truth),
            f"{fit.sigma.mean() * snr / phantom.S0 - 1:+.1%}",
            converged(fit),
        )


def real(folder):
    table(
        "Real scans, every fifth voxel; white matter is where WLS's FA exceeds 0.3",
        "scan",
        "white-matter MD / WLS",
        "FA correlation",
        "positive",
        "converged",
        "noise-limited",
    )
    for name in ("siemens_b2000", "philips_b1000", "multishell_b6000"):
        if scan := load_scan(folder, name):
            gtab, data = scan[0], scan[1][scan[2]][::5]
            fit, wls = ours(gtab, data).fit, peer(gtab, data, "WLS").fit
            white = wls.fa > 0.3
            row(
                name,
                f"{np.median(fit.md[white] / wls.md[white]):.3f}",
                f"{np.corrcoef(fit.fa, wls.fa)[0, 1]:.3f}",
                f"{np.mean(fit.evals[~fit.diagnostics.unfitted, 2] > 0):.1%}",
                converged(fit),
                f"{fit.diagnostics.noise_limited.mean():.1%}",
            )


def seeds(folder):
    table(
        "The variance of MD between five seeds, over what the ESS implies: high_b, SNR 15",
        *("tissue", "prior", "mean", "median", "converged"),
    )
    gtab = phantom.protocol("high_b")
    cases = {
        name: simulate("high_b", tissue(name, 400), 15)[1] for name in ("white", "grey", "fluid")
    }
    cases["living"] = living.noisy(living.voxels(gtab, 1000, 0).signal, 15, 1)
    for (name, data), prior in itertools.product(cases.items(), ("weak", "learned")):
        # A rare far draw counts much in the standard deviation, so many are kept.
        fits = [ours(gtab, data, prior=prior, random_seed=s, n_samples=400).fit for s in range(5)]
        implied = np.mean([fit.posterior.std("md") ** 2 / fit.diagnostics.ess for fit in fits], 0)
        ratios = np.var([fit.md for fit in fits], axis=0, ddof=1) / implied
        row(name, prior, f"{ratios.mean():.2f}", f"{np.median(ratios):.2f}", converged(fits[0]))


def stray_seeds(folder):
    """Voxel by voxel, since a mean over voxels would hide the few whose runs missed a mode."""
    table(
        f"{SEEDS} seeds on {VOXELS:,} voxels. A fit strays if any mean is half a posterior "
        "standard deviation from the seeds' median",
        *("scan", "model", "converged", "of those, strays", "least ESS between seeds"),
    )
    for name, kind in STRAY_CASES:
        if not (scan := load_scan(folder, name)):
            continue
        gtab, data, mask = scan
        data = np.random.default_rng(1).permutation(data[mask])[:VOXELS]
        fits = [ours(gtab, data, kind=kind, random_seed=s).fit for s in range(SEEDS)]
        fitted = np.all([~fit.diagnostics.unfitted for fit in fits], axis=0)
        good = np.array([fit.diagnostics.converged[fitted] for fit in fits])
        rows = [(fit._estimates, fit._rows[fitted]) for fit in fits]
        means = np.array([each.parameters[own] for each, own in rows])
        sd = np.median([each.drawn_parameters(own, slice(None)).std(1) for each, own in rows], 0)
        strays = good & (np.abs(means - np.median(means, axis=0)) > sd / 2).any(axis=-1)
        ess = 1 / np.mean((means.var(axis=0, ddof=1) / sd**2)[good.all(axis=0)], axis=0)
        cells = f"{good.mean():.2%}", f"{strays.sum()} of {good.sum():,}", f"{ess.min():.0f}"
        row(name, fits[0]._signal.name, *cells)
