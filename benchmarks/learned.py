"""What the learned prior gains, and what it costs."""

import living
import numpy as np
import phantom
from common import covers, denoised, load_scan, ours, peer, rms, row, split, table, volumes
from scipy.spatial.transform import Rotation

from dipy_rician import RicianBayesModel, learn_prior

CASES = [("short", 10), ("clinical", 20), ("high_b", 15)]
SEEDS, VOXELS = (21, 22, 23), 6000
# The eigenvalues of tensors that living.py has nothing like, in 10⁻³ mm²/s.
UNLIKE = {
    "slow": (0.3, 0.3, 0.3),
    "slow fibre": (0.7, 0.15, 0.15),
    "flat": (1.3, 1.3, 0.2),
    "fast fibre": (2.8, 0.9, 0.9),
    "thin fibre": (2.2, 0.1, 0.1),
}


def scan(gtab, n, snr, seed):
    """The noise has a seed of its own, or σ would follow the labels."""
    clean, labels = living.voxels(gtab, n, seed)
    return clean, living.noisy(clean, snr, seed + 1000), labels


def spread_of(values, form):
    """Over the seeds."""
    low, high = (format(each, form) for each in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def learned_accuracy(folder):
    table(
        f"Tensors of {VOXELS:,} living voxels, without fluid: ranges over {len(SEEDS)} seeds",
        *("protocol, SNR", "prior", "RMSE over WLS's", "grey MD bias", "grey FA bias"),
        *("white FA bias", "90% holds MD", "converged"),
    )
    for protocol, snr in CASES:
        gtab, results = phantom.protocol(protocol), {}
        for seed in SEEDS:
            clean, data, labels = scan(gtab, VOXELS, snr, seed)
            truth, wls = (peer(gtab, each, "WLS").fit for each in (clean, data))
            grey, white, kept = (
                labels == living.GREY,
                labels == living.WHITE,
                labels != living.FLUID,
            )
            fits = {prior: ours(gtab, data, prior=prior).fit for prior in ("learned", "weak")}
            errors = {
                name: rms((fit.quadratic_form - truth.quadratic_form)[kept])
                for name, fit in {**fits, "WLS": wls}.items()
            }
            for name, fit in {**fits, "WLS": wls}.items():
                figures = [errors[name] / errors["WLS"], np.mean(fit.md[grey] / truth.md[grey]) - 1]
                figures += [(fit.fa - truth.fa)[each].mean() for each in (grey, white)]
                if name in fits:
                    figures += [covers(fit, "md", truth.md)[kept].mean()]
                    figures += [fit.diagnostics.converged[kept].mean()]
                results.setdefault(name, []).append(figures)
        for name, figures in results.items():
            forms = (".2f", "+.1%", "+.2f", "+.2f", ".0%", ".1%")
            cells = list(map(spread_of, np.transpose(figures), forms))
            row(f"{protocol}, {snr}", name, *cells, *[""] * (len(forms) - len(cells)))


def unlike(folder):
    table(
        "Tensors like nothing that the prior was learned from, SNR 30: MD bias, FA bias (WLS's)",
        "eigenvalues",
        *(protocol for protocol, _ in CASES),
    )
    turns, cells = Rotation.random(300, 0).as_matrix(), {name: [] for name in UNLIKE}
    for protocol, _ in CASES:
        gtab = phantom.protocol(protocol)
        prior = learn_prior([(RicianBayesModel(gtab), scan(gtab, VOXELS, 30, SEEDS[0])[1], None)])
        for name, evals in UNLIKE.items():
            clean = phantom.signal(gtab, 1e-3 * turns * evals @ turns.mT)
            truth = peer(gtab, clean, "WLS").fit
            data = living.noisy(clean, 30, 1)
            biases = [
                f"{np.mean(fit.md / truth.md) - 1:+.1%}, {np.mean(fit.fa - truth.fa):+.2f}"
                for fit in (ours(gtab, data, prior=prior).fit, peer(gtab, data, "WLS").fit)
            ]
            cells[name].append("{} ({})".format(*biases))
    for name, evals in UNLIKE.items():
        row(f"{name}: {', '.join(map(str, evals))}", *cells[name])


def learned_halves(folder):
    table(
        "Halves of real scans, without fluid: the correlation of their FA; and in brackets one "
        "half's median distance from the other's WLS tensors, over that of WLS",
        *("scan", "WLS", "MP-PCA, then WLS", "weak", "learned"),
    )
    largest_b = {"multishell_b6000": 3000, "twoshell_b2000": 1000}
    for name in ("siemens_b2000", "philips_b1000", *largest_b):
        if not (found := load_scan(folder, name)):
            continue
        gtab, data, mask = found
        middle = slice(max(mask.shape[2] // 2 - 3, 0), mask.shape[2] // 2 + 3)
        data, mask = data[:, :, middle], mask[:, :, middle]
        gtab, data = volumes(gtab, data, gtab.bvals <= largest_b.get(name, np.inf))
        fits = []
        for own, half in (volumes(gtab, data, each) for each in split(gtab)):
            fits.append([peer(own, each, "WLS", mask).fit for each in (half, denoised(half, mask))])
            fits[-1] += [ours(own, half, mask, prior=prior).fit for prior in ("weak", "learned")]
        used = mask & (peer(gtab, data, "WLS", mask).fit.md < 1.5e-3) & (data.min(axis=-1) > 0)
        # The median, since at the noise floor, as on the brain's rim, WLS is no reference.
        gaps = [(fit.quadratic_form - fits[1][0].quadratic_form)[used] for fit in fits[0]]
        errors = [np.median(np.linalg.norm(gap, axis=(1, 2))) for gap in gaps]
        cells = [
            f"{np.corrcoef(a.fa[used], b.fa[used])[0, 1]:.2f} ({error / errors[0]:.2f})"
            for a, b, error in zip(*fits, errors, strict=True)
        ]
        row(name + (f", b ≤ {largest_b[name]}" if name in largest_b else ""), *cells)
