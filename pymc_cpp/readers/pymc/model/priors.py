"""Recognise a model's Gaussian distributions, each as ``value - mean ~ N(0, scale)``.

In a Markov prior, an element depends on a few neighbours alone:

    random walk, AR   x[t] - (c + sum over k of rho[k] x[t - k])      after its first steps
    ICAR              x[i] - x[j] for each edge, and a tight prior on the sum of x
    CAR               with d = x - mu, and D the row sums of the weights W, since
                      d' (D - alpha W) d = |alpha| sum over edges of W[i, j] (d[i] -+ d[j])**2
                                           + (1 - |alpha|) sum of D[i] d[i]**2
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.readers.pymc.model.graph import ModelGraph

MARKOV = RandomWalkRV | AutoRegressiveRV | CARRV | ICARRV
_FLAT_SD = 1e100


@dataclass(frozen=True)
class Series:
    """How a variable goes on in time.

    Attributes
    ----------
    axis : int
        That of time, counted from the end.
    lags : int
    mean, scale : Variable
        Of each step after the first `lags`, as in `Factor`.
    """

    axis: int
    lags: int
    mean: Any
    scale: Any


@dataclass(frozen=True)
class Factor:
    """A Gaussian term of the joint density, in copied expressions.

    Attributes
    ----------
    name : str
    mean : Variable
    scale : Variable
        Standard deviations, or where `dense` a covariance matrix.
    dense : bool
    series : Series, optional
    adjacency : csr_array, optional
        For a map of places, which are neighbours.
    value, log_norm : Variable, optional
        For a map, what has that mean in place of the variable, and the log of its constant.
    sum_sd : float, optional
        That of a further term, for the sum of the variable.
    """

    name: str
    mean: Any
    scale: Any
    dense: bool = False
    series: Series | None = None
    adjacency: Any = None
    value: Any = None
    log_norm: Any = None
    sum_sd: float | None = None

    @property
    def markov(self) -> bool:
        """Whether it ties the variable's elements to their neighbours."""
        return self.series is not None or self.adjacency is not None

    def colours(self, shape: tuple[int, ...]) -> Array:
        """Number the variable's elements so that no row of this factor holds a number twice."""
        if self.series is not None:
            return np.indices(shape)[self.series.axis] % (self.series.lags + 1)
        colours = np.zeros(shape, dtype=int)
        for place in range(len(colours)) if self.adjacency is not None else ():
            near = self.adjacency.indices[slice(*self.adjacency.indptr[place : place + 2])]
            taken = set(colours[near[near < place]].tolist())
            colours[place] = min(set(range(len(taken) + 1)) - taken)
        return colours


def is_flat(graph: ModelGraph, name: str) -> bool:
    """Tell whether a free variable is flat on the whole line."""
    rv = graph.free[name]
    return isinstance(rv.owner.op, FlatRV) and graph.model.rvs_to_transforms[rv] is None


def gaussian_factor(graph: ModelGraph, rv: Any) -> Factor | None:
    """Return a variable's distribution if it is Gaussian, and not ordered or bounded."""
    op, transform = rv.owner.op, graph.model.rvs_to_transforms.get(rv)
    if isinstance(op, ZeroSumNormalRV) and isinstance(transform, ZeroSumTransform):
        return Factor(rv.name, pt.constant(0.0), *graph.copy(op.dist_params(rv.owner)[0]))
    if transform is not None:
        return None
    if isinstance(op, NormalRV | MvNormalRV):
        mean, scale = graph.copy(*op.dist_params(rv.owner))
        return Factor(rv.name, mean, scale, isinstance(op, MvNormalRV))
    if not isinstance(op, MARKOV) or rv.name not in graph.free:
        return None
    if isinstance(op, CARRV | ICARRV):
        return _map(graph, rv)
    return _random_walk(graph, rv) if isinstance(op, RandomWalkRV) else _autoregression(graph, rv)


def _parameters(graph: ModelGraph, distribution: Any, kind: Any) -> list[Any] | None:
    op = distribution.owner.op
    if isinstance(op, FlatRV) and kind is NormalRV:
        return [pt.full((1,) * distribution.ndim, x) for x in (0.0, _FLAT_SD)]
    return graph.copy(*op.dist_params(distribution.owner)) if isinstance(op, kind) else None


def steps_of(x: Any, axis: int, start: int | None, stop: int | None) -> Any:
    """Slice an array or a variable along its `axis` of time."""
    return x[(..., slice(start, stop), *[slice(None)] * (-1 - axis))]


def _with_start(x: Any, start: list[Any], series: Series) -> Factor:
    """Join the first steps' mean and scale to the others', for a series `x` of any length."""
    axis, dense = series.axis, series.axis == -2
    first = 0 * steps_of(x, axis, None, series.lags) + start[0]
    early = pt.arange(x.shape[axis]) < series.lags
    if dense:
        scale = pt.switch(early[:, None, None], start[1], series.scale)
    else:
        own = pt.atleast_1d(start[1])
        places = pt.minimum(pt.arange(x.shape[-1]), own.shape[-1] - 1)
        scale = pt.switch(early, own[..., places], series.scale)
    return Factor(x.name, pt.concatenate([first, series.mean], axis), scale, dense, series)


def _random_walk(graph: ModelGraph, rv: Any) -> Factor | None:
    x, axis = graph.placeholder[rv.name], -rv.owner.op.ndim_supp
    kind = NormalRV if axis == -1 else MvNormalRV
    start, step = (_parameters(graph, part, kind) for part in rv.owner.inputs[:2])
    if start is None or step is None:
        return None
    # PyMC gives both distributions the axis of time first.
    start, step = ([pt.moveaxis(part, 0, x.ndim + axis) for part in both] for both in (start, step))
    return _with_start(x, start, Series(axis, 1, steps_of(x, axis, None, -1) + step[0], step[1]))


def _autoregression(graph: ModelGraph, rv: Any) -> Factor | None:
    op, x = rv.owner.op, graph.placeholder[rv.name]
    if (start := _parameters(graph, rv.owner.inputs[2], NormalRV)) is None:
        return None
    (rho, sigma), lags, first = graph.copy(*rv.owner.inputs[:2]), op.ar_order, int(op.constant_term)
    terms = [rho[..., first + k, None] * x[..., lags - k - 1 : -k - 1] for k in range(lags)]
    mean = pt.add(*terms, rho[..., 0, None] if op.constant_term else 0.0)
    return _with_start(x, start, Series(-1, lags, mean, sigma[..., None]))


def _map(graph: ModelGraph, rv: Any) -> Factor | None:
    parameters, x = graph.copy(*rv.owner.op.dist_params(rv.owner)), graph.placeholder[rv.name]
    proper = isinstance(rv.owner.op, CARRV)
    fixed = parameters[1:2] if proper else parameters[::2]
    if x.ndim != 1 or graph.uses(*fixed):
        return None
    weights, *sum_sd = (np.squeeze(to_dense(value)) for value in graph.evaluate(fixed))
    if weights.min() < 0:
        return None
    adjacency = sparse.csr_array(weights.astype(float))
    edges = sparse.tril(adjacency, format="coo")
    i, j = edges.row, edges.col
    if not proper:  # PyMC's density has no term in sigma alone
        zero, sigma = pt.constant(0.0), parameters[1].flatten()
        own = {"value": x[i] - x[j], "log_norm": zero, "sum_sd": float(sum_sd[0]) * len(weights)}
        return Factor(rv.name, zero, sigma, adjacency=adjacency, **own)
    mu, alpha, tau = (parameters[k].flatten() for k in (0, 2, 3))
    degrees, sign = weights.sum(axis=0), pt.switch(alpha < 0, -1.0, 1.0)
    on_edges = abs(alpha) * np.where(i == j, edges.data / 2, edges.data)
    scale = (tau * pt.concatenate([on_edges, (1 - abs(alpha)) * degrees])) ** -0.5
    spectrum = np.linalg.eigvalsh(weights / np.sqrt(np.outer(degrees, degrees)))
    log_norm = pt.log(tau * (1 - alpha * spectrum)).sum() / 2
    value, mean = (pt.concatenate([v[i] - sign * v[j], v]) for v in (x, mu + 0 * x))
    return Factor(rv.name, mean, scale, adjacency=adjacency, value=value, log_norm=log_norm)
