"""Write a ``gp.LatentKron`` as the Gaussian process that it is, so that it extends off its grid.

    kron(chol(K1), chol(K2)) @ v     has the distribution of     chol(K1(rows) * K2(rows)) @ v

where each row has its own coordinate in each factor. The two differ at any one draw of ``v``.
"""

from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort

from pymc_cpp._util import upstream
from pymc_cpp.readers.interpreter.program import substitute
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.summaries import kind_of, row_leaves

_REARRANGING = "Reshape", "DimShuffle", "Dot", "SpecifyShape"


def as_process(graph: ModelGraph, mean: Any, n: int) -> Any:
    """Return a copied mean with its Kronecker product rewritten, or None if it has none."""
    for name in sorted(graph.uses(mean)):
        if not name.endswith(upstream.ROTATED) or graph.draws(name).shape[1:] != (n,):
            continue
        chain, roots = [graph.placeholder[name]], []
        for node in toposort([mean]):
            if kind_of(node) in _REARRANGING and chain[-1] in node.inputs:
                chain.append(node.outputs[0])
                if kind_of(node) == "Dot":
                    above = ancestors([x for x in node.inputs if x not in chain])
                    roots += [x for x in above if x.owner and kind_of(x.owner) == "Cholesky"][:1]
        kernels = [x.owner.inputs[0] for x in roots]
        sizes = [len(x) for x in graph.evaluate(kernels)]
        if len(sizes) < 2 or prod(sizes) != n:
            continue
        for i, rows in enumerate(np.indices(sizes).reshape(len(sizes), n)):
            leaves = row_leaves(graph, [kernels[i]], sizes[i])
            spread = {x: pt.constant(v[rows]) for x, v in leaves.items() if v.ndim == 2}
            (kernels[i],) = substitute([kernels[i]], spread)
        # The copies still declare their old shapes, which would not multiply.
        product = Apply(pt.mul, kernels, [pt.dmatrix()]).outputs[0]
        process = roots[0].owner.op(product) @ chain[0]
        return substitute([mean], {chain[-1]: process})[0]
    return None
