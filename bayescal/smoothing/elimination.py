"""The compiled part of `linear`: the dense algebra of each feed's active coefficients.

They are scaled to unit prior variance. In one measurement, coefficient i multiplies row `rows[i]`
of F, the functions in use, by `scales[i]`. With that mixing as the matrix M, the precision is

    A = 1 + Σ Mᵀ F diag(weights) Fᵀ M,    summed over the measurements.

The product of two waves is a sum of two harmonics. So between waves, F diag(weights) Fᵀ is read off
the harmonics of the weights, and the variance of the model is summed as harmonics too.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayescal.core import lapack
from bayescal.core.compiled import kernel
from bayescal.core.data import Boolean, Integer, Real


class Problem(NamedTuple):
    """What is known of some feeds.

    Attributes:
        functions: As a `Design` has them, and likewise the next two.
        sizes: Shape (feed, coefficient): the prior's standard deviations, or zero unless active.
        weights: Shape (feed, measurement, point).
        harmonics: Shape (feed, measurement, harmonic): the weights' products with a `Design`'s.
        spreading: Shape (feed, measurement): marks where the variance of the model is wanted. A
            feed that has no mark gets no variance of any kind, which saves most of the work.
        counted: Shape (coefficient,): marks those that belong to that model.
        centres: Shape (feed, point): the weights of a mean that is taken out of it, or empty.
        asked: Shape (feed, function): marks where `explained` is wanted.
    """

    functions: Real
    columns: Integer
    factors: Real
    sizes: Real
    weights: Real
    harmonics: Real
    spreading: Boolean
    counted: Boolean
    centres: Real
    asked: Boolean


class Answer(NamedTuple):
    """What is found for them. The residuals begin as the data, and all else as zeros.

    Attributes:
        deviates: Shape (feed, coefficient): the mean of the scaled coefficients.
        variances: The same shape: their variances.
        log_determinants: Shape (feed,): ln |A|.
        residuals: Shape (feed, measurement, point).
        spreads: The same shape: the variance of the model, but for the next.
        harmonics: Shape (feed, measurement, harmonic): the part of it that waves alone make.
        explained: Shape (feed, function): how much of its information in the last measurement
            a function loses to the active coefficients.
    """

    deviates: Real
    variances: Real
    log_determinants: Real
    residuals: Real
    spreads: Real
    harmonics: Real
    explained: Real


@register_jitable
def _marked(marks: Boolean) -> Integer:
    found, count = np.empty(len(marks) + 1, np.int64), 0
    for place in range(len(marks)):
        found[count] = place
        count += marks[place]
    return found[:count]


@register_jitable
def _rows_of(matrix: Real, rows: Integer, factors: Real) -> Real:
    """Return matrix[rows] * factors."""
    taken = np.empty((len(rows), len(factors)))
    for i in range(len(rows)):
        source, target = matrix[rows[i]], taken[i]
        for j in range(len(factors)):
            target[j] = source[j] * factors[j]
    return taken


@register_jitable
def _mixing(
    columns: Integer, factors: Real, sizes: Real, functions: int
) -> tuple[Integer, Integer, Integer, Real]:
    """Index the active coefficients and the functions in use, and give `rows` and `scales`."""
    active, in_use = _marked(sizes > 0), np.zeros(functions, np.bool_)
    scales = np.empty((len(columns), len(active)))
    for m in range(len(columns)):
        for i in range(len(active)):
            scales[m, i] = factors[m, active[i]] * sizes[active[i]]
            in_use[columns[m, active[i]]] |= scales[m, i] != 0
    used, places = _marked(in_use), np.zeros(functions, np.int64)
    for row in range(len(used)):
        places[used[row]] = row
    # Without a sign, an index needs no test for counting from the end.
    rows = np.empty(scales.shape, np.uint64)
    for m in range(len(columns)):
        for i in range(len(active)):
            rows[m, i] = places[columns[m, active[i]]]
    return active, used, rows, scales


@register_jitable
def _kinds(used: Integer, rows: Integer, scales: Real, harmonics: int) -> tuple[Integer, Integer]:
    """Index the waves among the functions that one measurement uses, and the other shapes."""
    waves, shapes = np.zeros(len(used), np.bool_), np.zeros(len(used), np.bool_)
    for i in range(len(rows)):
        if scales[i] != 0:
            waves[rows[i]] = harmonics > 0 and used[rows[i]] <= harmonics // 2
            shapes[rows[i]] = not waves[rows[i]]
    return _marked(waves), _marked(shapes)


@register_jitable
def _product_of_waves(fast: int, slow: int) -> tuple[np.uint64, float, np.uint64, float]:
    """Return the harmonics at the sum and at the difference of two rates, each with its factor."""
    first, second = fast & 1, slow & 1
    start, step = fast - first + (first ^ second), slow - second
    above, below = np.uint64(start + step), np.uint64(start - step)
    return above, 0.5 - (first & second), below, 0.5 - (second & ~first)


@register_jitable
def _products(
    functions: Real, used: Integer, waves: Integer, shapes: Integer, weights: Real, harmonics: Real
) -> Real:
    """Return F diag(weights) Fᵀ."""
    products = np.zeros((len(used), len(used)))
    for a in range(len(waves)):
        for other in waves[: a + 1]:
            above, plus, below, minus = _product_of_waves(used[waves[a]], used[other])
            product = plus * harmonics[above] + minus * harmonics[below]
            products[waves[a], other] = products[other, waves[a]] = product
    mixed = _rows_of(functions, shapes, weights) @ functions.T
    for a in range(len(shapes)):
        for other in range(len(used)):
            products[shapes[a], other] = products[other, shapes[a]] = mixed[a, other]
    return products


@register_jitable
def _add_precision(matrix: Real, products: Real, rows: Integer, scales: Real) -> None:
    """Add Mᵀ products M to the lower triangle of a matrix."""
    for i in range(len(rows)):
        if scales[i] != 0:
            scale, source, target = scales[i], products[rows[i]], matrix[i]
            for j in range(i + 1):
                target[j] += scale * scales[j] * source[rows[j]]


@register_jitable
def _improve(
    deviates: Real,
    residuals: Real,
    weights: Real,
    factor: Real,
    functions: Real,
    rows: Integer,
    scales: Real,
) -> None:
    """Take Newton's step in the scaled coefficients, given the Cholesky factor of A."""
    step, sums = np.empty((1, len(deviates))), np.empty((len(rows), len(functions)))
    amounts, weighted, points = np.zeros(sums.shape), np.empty(weights.shape), weights.shape[1]
    for m in range(len(rows)):
        for point in range(points):
            weighted[m, point] = weights[m, point] * residuals[m, point]
    # For three rows, these loops are several times faster than a product of matrices.
    for row in range(len(functions)):
        for m in range(len(rows)):
            total = 0.0
            for point in range(points):
                total += functions[row, point] * weighted[m, point]
            sums[m, row] = total
    for i in range(len(deviates)):
        step[0, i] = -deviates[i]
        for m in range(len(rows)):
            step[0, i] += scales[m, i] * sums[m, rows[m, i]]
    lapack.solve(factor, step)
    for i in range(len(deviates)):
        deviates[i] += step[0, i]
        for m in range(len(rows)):
            amounts[m, rows[m, i]] += scales[m, i] * step[0, i]
    for row in range(len(functions)):
        for m in range(len(rows)):
            amount = amounts[m, row]
            for point in range(points):
                residuals[m, point] -= amount * functions[row, point]


@register_jitable
def _mixed(lower: Real, rows: Integer, scales: Real, count: int) -> Real:
    """Return M C Mᵀ, given the lower triangle of C."""
    mixed = np.zeros((count, count))
    for i in range(len(rows)):
        if scales[i] != 0:
            scale, source, target = scales[i], lower[i], mixed[rows[i]]
            for j in range(i):
                target[rows[j]] += scale * scales[j] * source[j]
            target[rows[i]] += scale * scale * source[i] / 2
    for row in range(count):
        for other in range(row + 1):
            mixed[row, other] = mixed[other, row] = mixed[row, other] + mixed[other, row]
    return mixed


@register_jitable
def _add_spread(
    spread: Real,
    harmonics: Real,
    covariance: Real,
    functions: Real,
    used: Integer,
    waves: Integer,
    shapes: Integer,
) -> None:
    """Add the diagonal of Fᵀ covariance F: to `harmonics` between waves, and else to `spread`."""
    counts = np.ones(len(used))
    for a in range(len(waves)):
        source, counts[waves[a]] = covariance[waves[a]], 2
        for other in waves[: a + 1]:
            above, plus, below, minus = _product_of_waves(used[waves[a]], used[other])
            both = source[other] * (1 if other == waves[a] else 2)
            harmonics[above] += plus * both
            harmonics[below] += minus * both
    mixed = _rows_of(covariance, shapes, counts) @ functions
    for a in range(len(shapes)):
        function = functions[shapes[a]]
        for point in range(len(spread)):
            spread[point] += mixed[a, point] * function[point]


@register_jitable
def _centre(spread: Real, covariance: Real, functions: Real, centre: Real) -> None:
    """Make the variance of a model that of the model less its mean, weighted by centre[0]."""
    means = centre @ functions.T
    shared = means @ covariance
    variance, covariances = (shared @ means.T)[0, 0], (shared @ functions)[0]
    for point in range(len(spread)):
        spread[point] += variance - 2 * covariances[point]


@register_jitable
def _explain(
    explained: Real, asked: Boolean, products: Real, covariance: Real, used: Integer
) -> None:
    """Give the functions that are asked for their entries of products @ covariance @ products."""
    marks = np.zeros(len(used), np.bool_)
    for row in range(len(used)):
        marks[row] = asked[used[row]]
    rows = _marked(marks)
    turned = _rows_of(products, rows, np.ones(len(used))) @ covariance
    for a in range(len(rows)):
        source, total = products[rows[a]], 0.0
        for other in range(len(used)):
            total += turned[a, other] * source[other]
        explained[used[rows[a]]] = total


@kernel
def eliminate(given: Problem, found: Answer) -> bool:
    """Fill in the answer. Return False if rounding has left a precision without a factor."""
    for feed in range(len(given.sizes)):
        active, used, rows, scales = _mixing(
            given.columns, given.factors, given.sizes[feed], len(given.functions)
        )
        if len(active) == 0:
            continue
        weights, harmonics = given.weights[feed], given.harmonics[feed]
        functions = _rows_of(given.functions, used, np.ones(weights.shape[1]))
        matrix, products = np.zeros((len(active), len(active))), np.zeros((0, 0))
        for m in range(len(rows)):
            waves, shapes = _kinds(used, rows[m], scales[m], harmonics.shape[1])
            products = _products(functions, used, waves, shapes, weights[m], harmonics[m])
            _add_precision(matrix, products, rows[m], scales[m])
        for i in range(len(active)):
            matrix[i, i] += 1
        if not lapack.factorise(matrix):
            return False

        deviates = np.zeros(len(active))
        # The second step repairs what rounding has cost the first.
        for _ in range(2):
            _improve(deviates, found.residuals[feed], weights, matrix, functions, rows, scales)
        for i in range(len(active)):
            found.deviates[feed, active[i]] = deviates[i]
            found.log_determinants[feed] += 2 * np.log(matrix[i, i])
        spreading = _marked(given.spreading[feed])
        if len(spreading) == 0:
            continue

        lapack.invert(matrix)
        for i in range(len(active)):
            found.variances[feed, active[i]] = matrix[i, i]
            for m in spreading:
                scales[m, i] *= given.counted[active[i]]
        for m in spreading:
            waves, shapes = _kinds(used, rows[m], scales[m], harmonics.shape[1])
            covariance = _mixed(matrix, rows[m], scales[m], len(used))
            spread, waving = found.spreads[feed, m], found.harmonics[feed, m]
            _add_spread(spread, waving, covariance, functions, used, waves, shapes)
            if given.centres.size:
                _centre(spread, covariance, functions, given.centres[feed : feed + 1])
            if m == len(rows) - 1:
                _explain(found.explained[feed], given.asked[feed], products, covariance, used)
    return True
