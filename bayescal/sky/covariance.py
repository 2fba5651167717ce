"""From the complex covariances of visibilities to those of their real and imaginary parts."""

import numpy as np

from bayescal.core.data import Complex, Real


def real_blocks(plain: Complex, pseudo: Complex) -> Real:
    """Turn ⟨V V′*⟩ and ⟨V V′⟩ into the covariances of (Re V, Im V) with (Re V′, Im V′).

    Both have shape (row, column). The result has shape (part of V, part of V′, row, column).
    """
    total, difference = (pseudo + plain) / 2, (pseudo - plain) / 2
    return np.array([[total.real, difference.imag], [total.imag, -difference.real]])
