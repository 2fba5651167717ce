"""Measuring how much power comes through each envelope, by Fisher scoring."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg, optimize

from bayescal.core.data import Complex, Integer, Real
from bayescal.inference.fast.group import real_product
from bayescal.inference.fast.nodes import GroupNodes, NodeChooser
from bayescal.sky.envelope_kernel import ENVELOPES, FALLS

# The 21 powers are shared by all groups, so a sample of the groups can measure them. Each round
# costs in proportion to the sample's size, whatever the size of the array.
_GROUPS = 64
# The cost of a patch grows as the cube of its nodes. At this limit, its eight complex matrices take
# 2.9 MB.
_MOST_NODES = 150
# A power falls at most tenfold in a round, so this leaves room for a start that is many orders of
# magnitude too high. The fit stops earlier once it is `_CLOSE`.
_ROUNDS = 30
# A rise of ln L by less than this is a step of under 1σ, which is not worth another round.
_CLOSE = 0.5


@attrs.frozen(eq=False)
class Levels:
    """The strengths of the sky and the noise.

    Attributes:
        powers: Shape (fall, envelope), in Jy².
        noise: A factor on the stated variance.
    """

    powers: Real
    noise: float


@attrs.frozen(kw_only=True, eq=False)
class Patch:
    """Some integrations and channels of one group, in a basis where the noise is white.

    Attributes:
        group: The index of the group.
        window: The integrations and channels.
        nodes: The nodes within the window.
        weights: The weights of the data within the window, in Jy⁻².
        root: Shape (node, mode), with root × rootᵀ = Bᵀ W B.
    """

    group: int
    window: tuple[slice, slice]
    nodes: GroupNodes
    weights: Real
    root: Real

    @classmethod
    def of(
        cls, chooser: NodeChooser, group: int, baseline: Real, weights: Real, contrast: float
    ) -> "Patch":
        """Take as much of a group as is cheap. `weights` has shape (time, frequency)."""
        sizes, window = list(weights.shape), (slice(None), slice(None))
        # Patches lie about unflagged samples all over the block, so as to speak for all of it.
        good = np.argwhere(weights > 0)
        centre = good[int(group * 0.618034 % 1 * len(good))]
        while len(nodes := chooser.nodes(baseline, contrast, window=window)) > _MOST_NODES:
            axis = int(nodes.shape[1] > 1.5 * nodes.shape[0])
            sizes[axis] = int(0.8 * sizes[axis])
            first, second = np.clip(
                centre - np.array(sizes) // 2, 0, np.subtract(weights.shape, sizes)
            )
            window = (slice(first, first + sizes[0]), slice(second, second + sizes[1]))
        values, axes = np.linalg.eigh(nodes.gram(weights[window]))
        seen = values > 1e-9 * values[-1]
        root = axes[:, seen] * np.sqrt(values[seen])
        return cls(group=group, window=window, nodes=nodes, weights=weights[window], root=root)

    @property
    def spare(self) -> int:
        """How many modes of the data no sky can reach."""
        return np.count_nonzero(self.weights) - self.root.shape[1]

    @property
    def spare_shares(self) -> Real:
        """Each sample's share of those, over the window."""
        dual = self.root / (self.root**2).sum(axis=0)
        return (self.weights > 0) - self.weights * self.nodes.diagonal(dual @ dual.T)

    def split(self, values: Complex) -> tuple[Complex, float]:
        """Return the modes of values of shape (time, frequency), and the χ² of the rest."""
        part = values[self.window]
        modes = self.nodes.project(self.weights * part) @ self.root / (self.root**2).sum(axis=0)
        rest = (self.weights * np.abs(part) ** 2).sum() - np.vdot(modes, modes).real
        return modes, max(float(rest), 0.0)

    def rest(self, values: Complex) -> Complex:
        """Return what is not in the modes, over the window, for values as `split` takes them."""
        smooth = self.root @ (self.split(values)[0] / (self.root**2).sum(axis=0))
        return values[self.window] - self.nodes.expand(smooth)

    def covariance_of(self, columns: Complex) -> Complex:
        """Return the modes' covariance for unit deviates of shape (time, frequency, deviate)."""
        modes = np.array(
            [self.split(each)[0] for each in np.moveaxis(columns, 2, 0)], dtype=complex
        )
        modes = modes.reshape(-1, self.root.shape[1])
        return modes.T @ modes.conj()

    def whitened(self, covariance: Complex | Real) -> Complex:
        """Take a covariance from the nodes to the modes."""
        return real_product(self.root.T, real_product(self.root.T, covariance).conj().T)


def representatives(count: int) -> Integer:
    """Index some groups: all of the shortest, where the power changes fast, and fewer later."""
    spread = np.linspace(0, 1, _GROUPS) ** 2 * max(count - _GROUPS, 0) + np.arange(_GROUPS)
    return spread[:count].round().astype(int)


class PowerFit:
    """Maximises the likelihood of some patches, which count as independent."""

    def __init__(self, chooser: NodeChooser, patches: Sequence[Patch]) -> None:
        self.patches, kernel = patches, chooser.kernel
        self._terms, self._maps = [], []
        for patch in patches:
            points = patch.nodes.points
            terms = [patch.whitened(kernel.term(points, points, n)) for n in range(len(ENVELOPES))]
            self._terms.append(np.array([*terms, np.eye(patch.root.shape[1])]))
            falls = kernel.amplitudes(points.baseline)[:, None] ** 2
            self._maps.append(linalg.block_diag(np.kron(falls, np.eye(len(ENVELOPES))), 1))

    def fit(
        self,
        values: Sequence[Complex],
        noise: tuple[float, float],
        start: Levels | None = None,
        fixed: Sequence[Complex] | None = None,
        floors: Real | None = None,
    ) -> Levels:
        """Return the levels that best explain `values`.

        Args:
            values: For each patch, the visibilities of its whole group, of shape (time, frequency),
                in Jy.
            noise: The least and the greatest factor on the noise's variance.
            start: By default the fit starts from above.
            fixed: For each patch, a further covariance of its modes.
            floors: The least powers, shape (fall, envelope).
        """
        modes, rests = zip(*map(Patch.split, self.patches, values), strict=True)
        spare = sum(patch.spare for patch in self.patches)
        level = np.r_[start.powers.ravel(), start.noise] if start else self._guess(modes, noise)
        lowest = np.r_[np.zeros(len(level) - 1) if floors is None else floors.ravel(), noise[0]]
        level = np.maximum(level, lowest)
        for _ in range(_ROUNDS):
            fisher, gradient = self._score(level, modes, fixed)
            fisher[-1, -1] += spare / level[-1] ** 2
            gradient[-1] += sum(rests) / level[-1] ** 2 - spare / level[-1]
            # No power falls more than tenfold in a round, since the expansion would not hold.
            least = np.maximum(level / 10, lowest)
            step = _bounded_step(fisher, gradient, least - level)
            if level[-1] + step[-1] > noise[1]:
                step[-1] = noise[1] - level[-1]
                step[:-1] = _bounded_step(
                    fisher[:-1, :-1],
                    gradient[:-1] - fisher[:-1, -1] * step[-1],
                    (least - level)[:-1],
                )
            level = level + step
            if gradient @ step - step @ fisher @ step / 2 < _CLOSE:
                break
        # Terms that lie within 0.1σ of zero would only cost time.
        level[:-1] *= (level**2 * np.diag(fisher) > 0.01)[:-1]
        return Levels(level[:-1].reshape(len(FALLS), -1), float(level[-1]))

    def _guess(self, modes: Sequence[Complex], noise: tuple[float, float]) -> Real:
        powers = [
            (np.vdot(each, each).real + len(each)) / patch.weights.sum()
            for each, patch in zip(modes, self.patches, strict=True)
        ]
        guess = np.full(len(FALLS) * len(ENVELOPES), np.median(powers) / len(ENVELOPES))
        return np.r_[guess, np.clip(1, *noise)]

    def _score(
        self, level: Real, modes: Sequence[Complex], fixed: Sequence[Complex] | None
    ) -> tuple[Real, Real]:
        """Return tr(C⁻¹ K C⁻¹ K′) and ∂ ln L / ∂ level."""
        fisher, gradient = np.zeros((len(level), len(level))), np.zeros(len(level))
        for number, (terms, mapping) in enumerate(zip(self._terms, self._maps, strict=True)):
            covariance = np.tensordot(level @ mapping, terms, axes=1)
            # This much white noise keeps the matrix positive definite in spite of rounding.
            covariance += 1e-12 * np.trace(covariance).real * terms[-1]
            inverse = np.linalg.inv(covariance if fixed is None else covariance + fixed[number])
            products, weighted_residual = terms @ inverse, inverse @ modes[number]
            flat = products.reshape(len(terms), -1)
            overlaps = (flat @ products.swapaxes(1, 2).reshape(flat.shape).T).real
            fisher += mapping @ overlaps @ mapping.T
            explained = terms @ weighted_residual @ weighted_residual.conj()
            gradient += mapping @ (explained - np.einsum("kii->k", products)).real
        return fisher, gradient


def _bounded_step(fisher: Real, gradient: Real, least: Real) -> Real:
    """Maximise gradient·step − step·fisher·step / 2 for step ≥ least."""
    scale = np.diag(fisher) ** -0.5
    strengths, axes = np.linalg.eigh(fisher * np.outer(scale, scale))
    # Some terms are all but alike, and rounding can make their difference look worse than flat.
    widths = np.sqrt(np.abs(strengths) + 1e-6)
    root = axes * widths
    target = scale * gradient @ axes / widths - least / scale @ root
    return least + scale * optimize.nnls(root.T, target, maxiter=100 * len(scale))[0]
