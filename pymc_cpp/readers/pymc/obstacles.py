"""Say why a model cannot be extended to new rows, and how to change that.

A model extends if each row is computed from its own entries of the data. So look for a variable or
a matrix that belongs to the training rows, an operation across rows, or a row axis that does not
come from the data.
"""

from collections.abc import Iterator
from itertools import chain
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_cpp.readers.interpreter.program import Program, Values, sources
from pymc_cpp.readers.pymc.matrices.positions import runs_in_time
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.model.distributions import ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.summaries import has_rows, is_lookup, kind_of

_BY_STEP = (
    "Only a Gaussian series that enters the mean linearly goes on by itself. Give this one steps "
    "for the new rows too, index it by each row's step in pm.Data, and sample again."
)
_OUTSIDE = "Compute that term outside the model, and pass it as pm.Data."
_UNKNOWN = (
    "training rows, passed as new ones, do not get their own mean and noise. So some step depends "
    "on other rows or on their number, but which one was not found. Compute each row from its own "
    "entries of pm.Data alone."
)
_ACROSS_ROWS = {
    "CumOp": "a running sum or product",
    "Scan": "a scan",
    "SortOp": "sorting",
    "ArgSortOp": "ranks",
    "Convolve1d": "a convolution",
}


def _by_variable(graph: ModelGraph, observed_var: ObservedVariable, roles: Roles) -> Iterator[str]:
    n, factor = len(observed_var.observed), observed_var.factor
    used = sorted(graph.uses(factor.mean, factor.scale, *observed_var.shape))
    for name in used:
        if name in roles.exact or n not in graph.draws(name).shape[1:]:
            continue
        part = "noise" if name in graph.uses(factor.scale, *observed_var.shape) else "mean"
        if "timeseries" in type(graph.free[name].owner.op).__module__ or (
            part == "mean" and runs_in_time(factor.mean, [])
        ):
            yield f"its {part} depends on {name!r}, which ends with the training rows. {_BY_STEP}"
        yield (
            f"its {part} depends on {name!r}, which has an element for each training row and "
            "none for a new one. Only a Gaussian one that enters the mean linearly can be "
            "extended. For a Gaussian process elsewhere, use pm.gp.HSGP in place of gp.Latent."
        )


def _by_matrix(outputs: list[Any], known: Values, n: int) -> Iterator[str]:
    if any(np.shape(known.get(leaf, 0)).count(n) > 1 for leaf in sources(outputs)):
        yield (
            f"it holds a fixed {n} x {n} matrix, such as a covariance, which has no entries for "
            "new rows. Compute it in the model from pm.Data, as a pm.gp.cov kernel does; or, if "
            "it is diagonal, use pm.Normal."
        )
    roots = [node.outputs[0] for node in toposort(outputs) if kind_of(node) == "Cholesky"]
    sizes = [np.shape(known[x])[-1] for x in roots if x in known]
    if len(sizes) > 1 and prod(sizes) == n:
        yield (
            "its Gaussian process is a Kronecker product, but no gp.LatentKron that enters the "
            "mean linearly. Use gp.Latent or gp.Marginal on all columns of the grid, with the "
            "product of the kernels and their active_dims, and sample again."
        )


def _by_operation(graph: ModelGraph, outputs: list[Any], known: Values, n: int) -> Iterator[str]:
    for node in toposort(outputs):
        if not has_rows(known.get(node.outputs[0]), n):
            continue
        kind, from_rows = kind_of(node), any(has_rows(known.get(x), n) for x in node.inputs)
        steps = [x for x in sorted(graph.uses(*node.inputs)) if graph.draws(x)[0].size >= n - 1]
        if kind in ("CumOp", "Scan") and steps:
            yield f"it sums up {steps[0]!r}, which ends with the training rows. {_BY_STEP}"
        elif from_rows and kind in _ACROSS_ROWS:
            yield f"a row depends on other rows, through {_ACROSS_ROWS[kind]}. {_OUTSIDE}"
        elif from_rows:
            continue
        elif is_lookup(node):
            yield (
                f"its likelihood takes {n} rows out of a longer array, by a mask or a slice that "
                "does not apply to all its data alike. Select those rows before they go into "
                "pm.Data, and pass that model with the same fit."
            )
        elif kind == "Join":
            yield (
                "its rows are joined from pieces, as for lags or for blocks of data. Pass each "
                "predictor, lagged or not, as one pm.Data with an entry for each row."
            )
        elif kind == "Reshape":
            yield (
                f"its {n} rows are reshaped from an array of shape "
                f"{np.shape(known[node.inputs[0]])}. Give each pm.Data one entry for each row."
            )
        elif kind == "ARange":
            yield f"a row depends on its position, through arange. {_OUTSIDE}"


def find_obstacle(graph: ModelGraph, observed_var: ObservedVariable, roles: Roles) -> str:
    """Return the likeliest cause, with its mend."""
    n = len(observed_var.observed)
    per_row = [x for x in roles.factors if x.name in roles.exact and n in graph.draws(x.name).shape]
    outputs = [x for factor in (observed_var.factor, *per_row) for x in (factor.mean, factor.scale)]
    outputs += observed_var.shape
    values = graph.data | graph.point(graph.needs(*outputs), 0)
    known = Program(outputs).known(values, forgiving=True)
    return next(
        chain(
            _by_variable(graph, observed_var, roles),
            _by_matrix(outputs, known, n),
            _by_operation(graph, outputs, known, n),
        ),
        _UNKNOWN,
    )
