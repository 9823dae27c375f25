"""Compute a subject's unshrunk maps and their means over regions, in one pass over the data.

An unshrunk map has the prior's shrinkage taken out; see `dipy_rician.unshrunk`.
"""

from collections.abc import Sequence

import numpy as np

from dipy_rician.regions.sums import Averager, Part
from dipy_rician.sampling.engines import count_threads, in_order
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.unshrunk.maps import Unshrinker
from dipy_rician.verdict.inspection import Inspection


def unshrink(
    inspection: Inspection, names: Sequence[str], averager: Averager | None
) -> dict[str, np.ndarray]:
    """Return ``fa_unshrunk``, ``fa_unshrunk_std`` and the like, with a value per fitted voxel.

    Any `averager` is given the same values, in chunks whose size and order do not depend on the
    number of threads. Its sums are therefore reproducible to the bit.
    """
    fit, voxels = inspection.fit, np.flatnonzero(inspection.rows >= 0)
    # The axes are the map, its value or its standard error, and the voxel.
    maps = np.zeros((len(names), 2, len(voxels)), np.float32)

    def unshrink_chunk(part: slice) -> Part | None:
        chunk = Unshrinker(fit, voxels[part], fit._measurements(inspection.data, voxels[part]))
        results = [chunk(name) for name in names]
        maps[..., part] = [(each.value[:, 0], each.std[:, 0]) for each in results]
        return averager.part(chunk, results) if averager else None

    # A voxel needs a few arrays of its measurements and a few square matrices of its unknowns.
    # Chunks are as large as that allows, since with small ones threads mostly wait for the GIL.
    size = CHUNK_VALUES // (4 * len(fit._scheme.bvals) + 4 * fit._scheme.n_unknowns**2)
    n_threads = count_threads(fit._options.num_threads)
    for sums in in_order(unshrink_chunk, chunks(len(voxels), size), n_threads):
        if averager and sums:
            averager.add(sums)
    keys = [f"{name}_unshrunk{ending}" for name in names for ending in ("", "_std")]
    return dict(zip(keys, maps.reshape(len(keys), -1), strict=True))
