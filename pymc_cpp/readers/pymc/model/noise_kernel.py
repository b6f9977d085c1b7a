"""Tell the noise kernel of a ``gp.Marginal`` from its signal.

PyMC builds the covariance as ``(signal + noise) + jitter * identity_like(signal + noise)``, and
gives new rows fresh noise: correlated among them, but not with that of the training rows. So

    covariance[i, j] = signal[i, j] + noise[i, j] * (is_new[i] == is_new[j]) + jitter * (i == j)

An MvNormal written by hand can have the very same graph. What differs is the call stack that
PyTensor records for each variable that it makes.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_cpp._util import upstream
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.interpreter.program import substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.likelihoods import bare

_ASSUMED = (
    "The covariance is a sum of two kernels as gp.Marginal builds it, but the graph has no record "
    "of that, as after copying a model. The second kernel is taken for noise, which new rows do "
    "not share with training rows. To settle it, pass the model as it was first built."
)


def _summands(variable: Any) -> list[Any]:
    node = bare(variable).owner
    is_sum = node and isinstance(getattr(node.op, "scalar_op", None), ps.Add)
    return node.inputs if is_sum and len(node.inputs) == 2 else []


def _made_by_marginal(variable: Any) -> bool | None:
    """Tell whether ``gp.Marginal`` made a variable; None if its record is lost, or a copier's."""
    frames = [frame for trace in getattr(variable.tag, "trace", []) for frame in trace]
    if any(frame[2] == upstream.MARGINAL_BUILDER for frame in frames):
        return True
    folders = Path(frames[-1][0]).parent.as_posix() if frames else "/pytensor"
    return None if "/pytensor/" in f"{folders}/" or "/pymc/model" in folders else False


def with_fresh_noise(graph: ModelGraph, covariance: Any, n: int) -> Any:
    """Copy a covariance over n rows, and give it the input ``is_new`` if it needs one."""
    total, jitter = _summands(covariance) or [None, None]
    if total is None or total not in ancestors([jitter]) or not _summands(total):
        return graph.copy(covariance)[0]
    certain = _made_by_marginal(total)
    covariance, total, signal, noise = graph.copy(covariance, total, *_summands(total))
    if certain is False or not np.triu(graph.evaluate([noise])[0], 1).any():
        return covariance
    if certain is None:
        warn(_ASSUMED)
    (is_new,) = graph.copy(pytensor.shared(np.zeros(n)))
    graph.marks[is_new] = 1.0
    fresh = signal + noise * pt.eq(is_new[:, None], is_new[None, :])
    return substitute([covariance], {total: fresh})[0]
