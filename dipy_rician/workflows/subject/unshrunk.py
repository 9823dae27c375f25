"""A subject's unshrunk maps and their means over regions, in one pass over the data."""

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
    """``fa_unshrunk``, ``fa_unshrunk_std`` and the like, with a row for each fitted voxel.

    The `averager` is given them in chunks and in an order that nothing of the run can change.
    """
    fit, voxels = inspection.fit, np.flatnonzero(inspection.rows >= 0)
    maps = np.zeros((len(names), 2, len(voxels)), np.float32)

    def of_part(part: slice) -> Part | None:
        chunk = Unshrinker(fit, voxels[part], fit._measurements(inspection.data, voxels[part]))
        results = [chunk(name) for name in names]
        maps[..., part] = [(each.value[:, 0], each.std[:, 0]) for each in results]
        return averager.part(chunk, results) if averager else None

    # In smaller chunks, threads would spend their time waiting for the interpreter.
    size = CHUNK_VALUES // (4 * len(fit._scheme.bvals) + 4 * fit._scheme.n_unknowns**2)
    n_threads = count_threads(fit._options.num_threads)
    for sums in in_order(of_part, chunks(len(voxels), size), n_threads):
        if averager and sums:
            averager.add(sums)
    keys = [f"{name}_unshrunk{ending}" for name in names for ending in ("", "_std")]
    return dict(zip(keys, maps.reshape(len(keys), -1), strict=True))
