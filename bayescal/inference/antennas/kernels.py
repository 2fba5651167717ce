"""The compiled loops over baselines. Visibilities have shape (baseline, time, frequency).

`first` and `second` are each baseline's antennas p and q. An array by antenna may have one time,
which then serves for all. Each kernel writes into its last arguments.
"""

import numpy as np

from bayescal.core.compiled import kernel
from bayescal.core.data import Complex, Integer, Real


@kernel
def scale(values: Complex, gains: Complex, first: Integer, second: Integer, out: Complex) -> None:
    """Give values × g_p g_q*."""
    for row in range(len(values)):
        for time in range(values.shape[1]):
            slot = time % gains.shape[1]
            own, into = values[row, time], out[row, time]
            start, end = gains[first[row], slot], gains[second[row], slot]
            for at in range(len(own)):
                into[at] = own[at] * start[at] * end[at].conjugate()


@kernel
def vary(values: Complex, logs: Complex, first: Integer, second: Integer, out: Complex) -> None:
    """Give values × (θ_p + θ_q*)."""
    for row in range(len(values)):
        for time in range(values.shape[1]):
            slot = time % logs.shape[1]
            own, into = values[row, time], out[row, time]
            start, end = logs[first[row], slot], logs[second[row], slot]
            for at in range(len(own)):
                into[at] = own[at] * (start[at] + end[at].conjugate())


@kernel
def pull(model: Complex, values: Complex, first: Integer, second: Integer, sums: Complex) -> None:
    """Add model* × values to antenna p, and its conjugate to q: the adjoint of `vary`."""
    for row in range(len(values)):
        for time in range(values.shape[1]):
            slot = time % sums.shape[1]
            known, own = model[row, time], values[row, time]
            start, end = sums[first[row], slot], sums[second[row], slot]
            for at in range(len(own)):
                start[at] += known[at].conjugate() * own[at]
            for at in range(len(own)):
                end[at] += known[at] * own[at].conjugate()


@kernel
def normal_equations(
    pulls: Complex,
    powers: Real,
    gains: Complex,
    first: Integer,
    second: Integer,
    sums: Complex,
    information: Real,
) -> None:
    """Add pull × g_q and power × |g_q|² to antenna p, and likewise to q. There is no time axis."""
    squares = gains.real**2 + gains.imag**2
    for row in range(len(pulls)):
        p, q = first[row], second[row]
        for at in range(pulls.shape[1]):
            sums[p, at] += pulls[row, at] * gains[q, at]
        for at in range(pulls.shape[1]):
            sums[q, at] += pulls[row, at].conjugate() * gains[p, at]
        for at in range(pulls.shape[1]):
            information[p, at] += powers[row, at] * squares[q, at]
        for at in range(pulls.shape[1]):
            information[q, at] += powers[row, at] * squares[p, at]


@kernel
def weigh_groups(starts: Integer, noise: Real, own: Real, shared: Real, planes: Real) -> None:
    """Multiply by the inverse of diag(noise + own) + shared 1 1ᵀ in each group and mode.

    `planes` has shape (real or imaginary part, baseline, mode), and `starts` are the groups' first
    rows. `own` has a row for each baseline and `shared` for each group, or else one for all.
    """
    modes, one = planes.shape[2], planes.dtype.type(1)
    total = np.empty(modes, planes.dtype)
    real, imaginary = np.empty_like(total), np.empty_like(total)
    for group in range(len(starts) - 1):
        total[:], real[:], imaginary[:] = 0, 0, 0
        for row in range(starts[group], starts[group + 1]):
            level, powers = noise[row], own[row % len(own)]
            for at in range(modes):
                total[at] += one / (level + powers[at])
        for row in range(starts[group], starts[group + 1]):
            level, powers = noise[row], own[row % len(own)]
            for at in range(modes):
                share = one / (level + powers[at]) / total[at]
                real[at] += share * planes[0, row, at]
                imaginary[at] += share * planes[1, row, at]
        sky = shared[group % len(shared)]
        for at in range(modes):
            total[at] = one / (one + sky[at] * total[at])
        # With the mean taken out first, a strong sky costs no precision.
        for part, mean in enumerate((real, imaginary)):
            for row in range(starts[group], starts[group + 1]):
                values = planes[part, row]
                for at in range(modes):
                    values[at] -= mean[at]
            for row in range(starts[group], starts[group + 1]):
                level, powers, values = noise[row], own[row % len(own)], planes[part, row]
                for at in range(modes):
                    values[at] = (values[at] + total[at] * mean[at]) / (level + powers[at])


@kernel
def add_grams(parts: Real, inner: Real, starts: Integer, rows: Integer, information: Real) -> None:
    """Add to each antenna's matrix the sum of x xᵀ over its `rows` of `parts`, times `inner`.

    `parts` has shape (plane, baseline, n). Antenna a has the rows from starts[a] to starts[a + 1].
    """
    planes, _, size = parts.shape
    gram = np.empty((size, size))
    for antenna in range(len(starts) - 1):
        mine = rows[starts[antenna] : starts[antenna + 1]]
        if not len(mine):
            continue
        # In single precision, rounding would swamp the information on the smoothest modes.
        wide = np.empty((planes * len(mine), size))
        for number in range(len(wide)):
            values = parts[number % planes, mine[number // planes]]
            for at in range(size):
                wide[number, at] = values[at]
        np.dot(wide.T, wide, gram)
        for line in range(size):
            for at in range(size):
                information[antenna, line, at] += gram[line, at] * inner[line, at]


@kernel
def take_levels(
    limit: float, common: Real, logs: Real, levels: Real, sums: Real, counts: Real
) -> None:
    """Move each baseline's level to the mean of its logs less `common`, and sum what is left.

    `logs` has shape (baseline, sample). A sample counts if it was left below `limit` before.
    """
    for row in range(len(logs)):
        values, before, total, count = logs[row], levels[row], 0.0, 0
        for at in range(len(common)):
            rest = values[at] - common[at] - before
            total += rest if rest < limit else 0.0
            count += rest < limit
        step = total / max(count, 1)
        levels[row] += step
        for at in range(len(common)):
            rest = values[at] - common[at] - before
            sums[at] += rest - step if rest < limit else 0.0
            counts[at] += rest < limit


@kernel
def weighted_excess(
    squares: Real, factors: Real, rest: Real, scales: Real, powers: Real, sums: Real
) -> None:
    """Sum w (squares − floor) and w × factor over rows, for w = factor / ⟨squares⟩².

    ⟨squares⟩ = factor × powers[0] + floor, and floor = rest + scale × powers[1].
    """
    for row in range(len(squares)):
        factor, level, size = factors[row], rest[row], scales[row]
        for at in range(squares.shape[1]):
            floor = level + size * powers[1, at]
            weight = factor / max(factor * powers[0, at] + floor, 1e-150) ** 2
            sums[0, at] += weight * (squares[row, at] - floor)
            sums[1, at] += weight * factor
