"""Take a new row's own group for near, and never look at the other rows one by one.

A far row has ``w = u . t``, where ``t`` is the new row's shared loadings. With ``g = 1``, the
parabola needs ``sum(c w**2)`` and ``sum(c e w**3)``: forms in ``t``, built once for all new rows.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled, inlined
from pymc_cpp.core.linalg.gaussian import Coupling
from pymc_cpp.core.linalg.least_squares import row_norms
from pymc_cpp.core.objective.divergences import GaussianWell
from pymc_cpp.core.objective.near_and_far.one_row import room, solve_row

_SECOND_TERM = 2.0  # of g at its largest, over eps
# Near rows outweigh far ones by about this at most, where the shared coefficients are many.
_NEAR_SHARE, _FEW_SHARED = 100, 12


def solve(
    divergence: GaussianWell,
    coupling: Coupling,
    variance: Array,
    training: Array,
    tolerance: float,
    points: Array | None = None,
) -> Array:
    """Minimise each new row's objective or, given `points`, differentiate it.

    Parameters
    ----------
    divergence, coupling
    variance : ndarray of shape (m,)
    training : ndarray of shape (3, n)
        As for `wells.fill_wells`.
    tolerance : float
        The error allowed in a minimiser, in predictive sd.
    points : ndarray of shape (3, m), optional
        As for `wells.slopes_convex`.

    Returns
    -------
    ndarray of shape (3, m)
        The minimiser or the slope, the curvature, and 1 where those are certain or else 0.
    """
    rows, out = coupling.training, np.zeros((3, len(variance)))
    if "extremes" not in rows.sums:
        size = row_norms(rows.shared)
        rows.sums["extremes"] = np.sqrt([(size * x).max() for x in (training[1], training[0] ** 2)])
    far = rows.sums["extremes"][:, None] * np.sqrt(row_norms(coupling.shared))
    # Without the near rows' help, the bound is known beforehand. It may spare building the forms.
    grouped = coupling.local.size > 0
    slack = 1 if not grouped else _NEAR_SHARE if coupling.shared.shape[1] > _FEW_SHARED else np.inf
    hopeful = _SECOND_TERM * far[0] ** 2 * far[1] <= slack * tolerance * variance * np.sqrt(
        variance
    )
    if not hopeful.any():
        return out
    local, shared = (np.ascontiguousarray(x.T) for x in (coupling.local, coupling.shared))
    key = divergence.code, divergence.alpha, float(training[2, 0])
    if key not in rows.sums:
        rows.sums[key] = _forms(rows.shared.T, training)
    _solve(
        (np.argsort(coupling.group), coupling.group, local, shared, variance),
        (rows.rows, rows.starts, rows.local.T, rows.shared.T, training),
        (*_sums(shared, rows.sums[key]), far[0], far[1]),
        (divergence.code, divergence.alpha, tolerance),
        np.empty((0, 0)) if points is None else points,
        out,
    )
    out[2] *= hopeful
    return out


@compiled
def _forms(gain: Array, training: Array) -> Array:
    """Return the coefficients: ``[a, b, c]`` for a <= b <= c, and ``[a, b, r]`` of degree two."""
    r, n = gain.shape
    forms, pair = np.empty((r, r, r + 1)), np.empty(n)
    for a in range(r):
        for b in range(a, r):
            total = 0.0
            for i in range(n):
                counted = gain[a, i] * gain[np.uint64(b), i] * training[1, i] * training[2, i]
                total += counted
                pair[i] = counted * training[0, i]
            forms[a, b, r] = total * (1 if a == b else 2)
            for c in range(b, r):
                total = 0.0
                for i in range(n):
                    total += pair[i] * gain[np.uint64(c), i]
                forms[a, b, c] = total * (1 if a == c else 6 if a < b < c else 3)
    return forms


@compiled
def _sums(t: Array, forms: Array) -> tuple[Array, Array]:
    """Evaluate both forms at `t`, of shape (r, m)."""
    r, m = t.shape
    square, cube, inner = np.zeros(m), np.zeros(m), np.zeros(m)
    for a in range(r):
        for b in range(a, r):
            for c in range(b, r):
                coefficient = forms[a, b, c]
                for j in range(m):
                    inner[j] += coefficient * t[np.uint64(c), j]
            coefficient = forms[a, b, r]
            for j in range(m):
                pair = t[a, j] * t[np.uint64(b), j]
                square[j] += pair * coefficient
                cube[j] += pair * inner[j]
                inner[j] = 0.0
    return square, cube


@inlined
def _gather(source: Array, columns: Array, out: Array, line: int) -> None:
    for k in range(len(source)):
        for j in range(columns.size):
            out[np.uint64(line + k), j] = source[k, np.uint64(columns[j])]


@compiled
def _solve(
    new: tuple[Array, ...],
    old: tuple[Array, ...],
    far: tuple[Array, ...],
    options: tuple[int, float, float],
    points: Array,
    out: Array,
) -> None:
    order, group, local, shared, variances = new
    rows, starts, own_local, own_shared, training = old
    squares, cubes, spreads, reaches = far
    influence, near, wells = room(0)
    gains, r, last = np.empty((0, 0)), len(shared), -2
    # Taken by group, the new rows gather their near rows once for all.
    for row in order:
        g, variance = group[row], variances[row]
        first, size = (starts[g], starts[g + 1] - starts[g]) if g >= 0 else (0, 0)
        if g != last:
            (influence, near, wells), gains, last = room(size), np.empty((r + len(local), size)), g
            members = rows[first : first + size]
            _gather(training, members, near, 0)
            _gather(own_shared, members, gains, 0)
            _gather(own_local, members, gains, r)
        square, cube = squares[row], cubes[row]
        for j in range(size):
            influence[j] = 0.0
        for k in range(r):
            for j in range(size):
                influence[j] += shared[k, row] * gains[k, j]
        for j in range(size):  # the sums ran over the near rows too
            counted = influence[j] * influence[j] * near[1, j] * near[2, j]
            square -= counted
            cube -= counted * influence[j] * near[0, j]
        for k in range(len(local)):
            for j in range(size):
                influence[j] += local[k, row] * gains[np.uint64(r + k), j]

        eps = spreads[row] ** 2 / variance
        sums = square, cube, eps, reaches[row], _SECOND_TERM * eps
        solve_row(influence, near, wells, variance, sums, options, points, row, out)
