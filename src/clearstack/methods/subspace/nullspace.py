"""The paper's estimator: a 2-D kernel from planes that are its convolutions, full along Z and chopped along r."""

import math
from typing import NamedTuple

import numpy as np

from clearstack.compute.device import Device
from clearstack.compute.threads import linear_algebra_threads
from clearstack.model.arrays import Array, DeviceArray
from clearstack.model.errors import InputError

#: The longest window vector. Its covariance and eigenvectors take 24 bytes for each squared element.
LONGEST = 3000
LARGEST_KERNEL = 2000
#: The eigenvalue gap from which an estimate is used as it is.
TRUSTED_GAP = 25.0


class Kernel(NamedTuple):
    #: (depth, width), of unit sum.
    values: Array
    #: The second eigenvalue of equation 18 over the first. Near 1, other kernels fit as well.
    gap: float
    #: The least eigenvalue for each null vector: how far the kernel is from fitting.
    misfit: float
    #: Equation 18's matrix, in the basis that it was solved in.
    cost: Array


def least_window(planes: int, depth: int, width: int) -> int:
    """The S of Lemma 3, for measured planes that many deep and a kernel of that depth and width."""
    inner = planes - depth + 1
    return max(math.ceil((inner - depth + 1) * (width - 1) / (depth - 1)) + 1, 2)


def window_for(planes: int, depth: int, width: int, widest: int) -> int:
    """A little beyond Lemma 3's least window, for a null space of some size. A longer one needs more views."""
    return min((planes - depth + 1) * (width - 1) // max(depth - 1, 1) + 8, widest)


def null_dimension(planes: int, window: int, depth: int, width: int) -> int:
    return planes * window - (planes - depth + 1) * (window + width - 1)


def unmet_conditions(planes: int, length: int, views: int, depth: int, width: int, window: int) -> list[str]:
    """Plain words for each of the paper's conditions on the sizes that fails."""
    inner = planes - depth + 1
    if depth < 2 or inner < 1:
        return [
            f"The PSF must be at least 2 planes deep and no deeper than the stack's {planes}, "
            f"but its support is {depth}."
        ]
    unmet = []
    if (length + width - 1) * (depth - 1) < inner * (width - 1):
        unmet.append(
            f"Equation 8 fails: {length} pixels are too narrow a field for {inner} planes of specimen and this support."
        )
    if window < least_window(planes, depth, width) or null_dimension(planes, window, depth, width) < 1:
        needed = max(least_window(planes, depth, width), inner * (width - 1) // (depth - 1) + 1)
        unmet.append(
            f"Lemma 3 fails: it takes windows of {needed} pixels, and the field and the memory allow {window}."
        )
    elif views * (length - window + 1) < inner * (window + width - 1):
        unmet.append("Assumption 1 fails: there are too few views to span all specimens.")
    return unmet


class Windows:
    """The eigenvectors of equation 12, for all windows of `window` columns in planes of shape (views, Z, r)."""

    @linear_algebra_threads(1)
    def __init__(self, device: Device, planes: DeviceArray, window: int) -> None:
        _, self.planes, length = planes.shape
        self._device, self.window = device, window
        size = self.planes * window
        if size > LONGEST:
            raise InputError(
                f"The subspace matrix would be {size} square and take {24 * size**2 / 1e6:.0f} MB; the limit is "
                f"{LONGEST}. Use fewer planes, or a narrower support."
            )
        xp = device.xp
        covariance = xp.zeros((size, size), np.float64)
        columns = device.upload(np.arange(window)[:, None] + np.arange(length - window + 1), np.int64)
        for view in planes:
            stacked = xp.take(view, columns, 1).reshape(size, -1)
            covariance += stacked @ stacked.T
        self._vectors = xp.linalg.eigh(covariance)[1]
        self._counted, self._lags = 0, xp.zeros((2 * window, self.planes, self.planes), np.float64)

    @linear_algebra_threads(1)
    def kernel(self, depth: int, width: int, even: bool = False) -> Kernel:
        """Equation 18: the kernel whose block-Toeplitz matrix is most nearly orthogonal to the null space."""
        if depth * width > LARGEST_KERNEL:
            raise InputError(f"A support of {depth} × {width} is over {LARGEST_KERNEL} unknowns. Give a smaller one.")
        xp, by_lag = self._device.xp, self._by_lag(null_dimension(self.planes, self.window, depth, width))
        # The columns of the Toeplitz matrix are the kernel at every shift. Along r every shift that overlaps
        # the window counts, so only the distance between two places in the kernel matters.
        lags = np.arange(width) - np.arange(width)[:, None] + self.window - 1
        lags = np.where((lags >= 0) & (lags < len(by_lag) - 1), lags, len(by_lag) - 1)
        summed = sum(by_lag[:, top : top + depth, top : top + depth] for top in range(self.planes - depth + 1))
        cost = xp.take(summed, self._device.upload(lags, np.int64), 0).transpose(2, 0, 3, 1)
        cost = self._device.download(cost).reshape(depth * width, -1)
        basis = _even_basis(depth, width) if even else np.eye(depth * width)
        cost = basis.T @ cost @ basis
        values, vectors = np.linalg.eigh(cost)
        values = values.clip(1e-15 * values[-1] + 1e-300)
        kernel = (basis @ vectors[:, 0]).reshape(depth, width)
        return Kernel(
            kernel / (kernel.sum() or 1), float(values[1] / values[0]), float(values[0] / self._counted), cost
        )

    def _by_lag(self, count: int) -> DeviceArray:
        """The projector on the `count` weakest eigenvectors, summed along each lag in r; then a plane of zeros.

        It is added to from the last call's, so a search over supports is cheapest in order of `null_dimension`.
        """
        xp, window = self._device.xp, self.window
        if count < self._counted:
            self._counted = 0
            self._lags.fill(0)
        if count > self._counted:
            null = xp.ascontiguousarray(self._vectors[:, self._counted : count]).reshape(self.planes, -1)
            for lag in range(window):
                shift = lag * (count - self._counted)
                product = null[:, : null.shape[1] - shift] @ null[:, shift:].T
                self._lags[window - 1 + lag] += product
                if lag:
                    self._lags[window - 1 - lag] += product.T
            self._counted = count
        return self._lags


def _even_basis(depth: int, width: int) -> Array:
    """An orthonormal basis of the kernels that are even in r."""
    pairs = np.abs(np.arange(width) - width // 2)[:, None] == np.arange(width // 2 + 1)
    return np.kron(np.eye(depth), pairs / np.sqrt(pairs.sum(axis=0)))


def constrained(kernel: Kernel) -> Array:
    """The even, non-negative kernel of unit sum with the least cost in equation 18."""
    from scipy import optimize

    basis = _even_basis(*kernel.values.shape)
    values, vectors = np.linalg.eigh(kernel.cost)
    root = (vectors * np.sqrt(values.clip(0) / values[-1])).T
    system, wanted = np.vstack([root, basis.sum(axis=0)]), np.r_[np.zeros(len(root)), 1]
    solution = basis @ optimize.nnls(system, wanted, maxiter=50 * len(root))[0]
    return solution.reshape(kernel.values.shape) / solution.sum()
