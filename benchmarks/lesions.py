"""How much of a true difference do the fit's own maps keep, in large and in small regions?"""

import numpy as np
import slab
from common import ours, row, table, value
from kurtosis import TWO_SHELLS, wls

from dipy_rician import RicianKurtosisModel, learn_prior


def places_of_damage(shape):
    """Half of the image, and cubes of 5³ and 3³ voxels that lie far apart."""
    places = np.indices(shape)
    from_centres = np.abs(places % 11 - 5).max(axis=0)
    return {"half": places[0] < shape[0] // 2, "5³": from_centres <= 2, "3³": from_centres <= 1}


def kept_differences(folder):
    table(
        "A loss of axons in white matter: the share that survives in the fit's own maps",
        *("SNR", "prior", "region", "MD", "FA", "MK", "change of MK elsewhere"),
    )
    shape, seed, names = (33, 33, 11), 21, ("md", "fa", "mk")
    places = places_of_damage(shape)
    brains = {key: slab.slab(TWO_SHELLS, shape, seed, 0.15 * at) for key, at in places.items()}
    brains["control"] = slab.slab(TWO_SHELLS, shape, seed)
    white = brains["control"].white > 0.9

    def maps(fit):
        return np.array([value(fit, name) for name in names])

    truths = {key: maps(wls(TWO_SHELLS, brain.signal[white])) for key, brain in brains.items()}
    for snr in (20, 10):
        # All scans have the same noise, which leaves their differences all but free of it.
        scans = {key: slab.acquired(brain.signal, snr, seed) for key, brain in brains.items()}
        model = RicianKurtosisModel(TWO_SHELLS)
        shared = learn_prior((model, scans[key], None) for key in ("control", "half"))
        for label, options, regions in (
            ("shared", {"prior": shared}, list(places)),
            ("each scan's own", {}, ["half"]),
            ("shared, `local_prior=False`", {"prior": shared, "local_prior": False}, ["half"]),
        ):
            found = {
                key: maps(ours(TWO_SHELLS, scans[key], kind=type(model), **options).fit[white])
                for key in ("control", *regions)
            }
            for key in regions:
                change, true_change = (each[key] - each["control"] for each in (found, truths))
                inside = places[key][white]
                shares = change[:, inside].mean(axis=1) / true_change[:, inside].mean(axis=1)
                elsewhere = f"{change[-1, ~inside].mean():+.4f}"
                row(snr, label, key, *(f"{each:.2f}" for each in shares), elsewhere)
