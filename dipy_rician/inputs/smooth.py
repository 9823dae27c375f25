"""Bases of smooth functions of the gradient direction, which separate tissue from noise.

Within a shell, the signal of tissue varies smoothly with the direction, so spherical harmonics of
low order describe it. What they leave unexplained is noise or an artefact.
"""

import numpy as np
from scipy.linalg import null_space, orth

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.signals import basis

# A combination of columns whose singular value is under this share of the largest is redundant.
REDUNDANT_BELOW = 1e-6
# If the b-values in a shell span more than this share of the largest, the basis gets a column for
# b. It costs a degree of freedom, but keeps the decay within the shell from passing for noise.
NOTABLE_B_SPREAD = 0.03
# `noise_contrasts` leaves at least this share of a shell's volumes as residual degrees of freedom.
# A lower share would cancel sharper anisotropy, but leave fewer contrasts to measure the noise in.
LEAST_RESIDUAL_SHARE = 0.4


def smooth_columns(scheme: Scheme, volumes: np.ndarray, order: int) -> np.ndarray:
    """Return orthonormal columns that span the even harmonics up to `order` on one shell.

    There is a row for each of the shell's `volumes`. For b=0 volumes, the only column is constant.
    """
    bvals = scheme.bvals[volumes]
    columns = np.ones((len(bvals), 1))
    if not bvals.any():
        return orth(columns)
    quadratic = scheme.harmonics[volumes, : basis.n_coefficients(2)]
    # Multiplying by the harmonics up to order 2 raises the order of the span by 2.
    for _ in range(order // 2):
        products = (columns[:, :, None] * quadratic[:, None]).reshape(len(bvals), -1)
        columns = orth(products, REDUNDANT_BELOW)
    if np.ptp(bvals) > NOTABLE_B_SPREAD * bvals.max():
        columns = np.c_[columns, bvals / bvals.max()]
    return orth(columns, REDUNDANT_BELOW)


def highest_order(n_volumes: int, residual_dof: float, max_order: int) -> int:
    """Return the highest even order that leaves this many residual degrees of freedom.

    It is at most `max_order`. It is 0 if there are too few volumes for order 2.
    """
    orders = range(2, max_order + 1, 2)
    fitting = (k for k in orders if basis.n_coefficients(k) + residual_dof <= n_volumes)
    return max(fitting, default=0)


def noise_contrasts(scheme: Scheme, volumes: np.ndarray, max_order: int) -> np.ndarray:
    """Return orthonormal combinations of the marked volumes in which the tissue's signal cancels.

    `volumes` has a boolean for each volume of the scheme. In each shell the combinations cancel the
    harmonics up to `max_order`, or a lower order if the shell is small. The result has the shape
    (all volumes, contrasts), with zeros for unmarked volumes.
    """
    identity, contrasts = np.eye(len(volumes)), [np.zeros((len(volumes), 0))]
    for shell in scheme.shell_members & volumes:
        if n := shell.sum():
            order = highest_order(n, LEAST_RESIDUAL_SHARE * n, max_order)
            smooth = smooth_columns(scheme, shell, order)
            contrasts.append(identity[:, shell] @ null_space(smooth.T))
    return np.hstack(contrasts)
