"""Make a predictor whose missing values PyMC imputes into data that new rows can supply.

    x = where(gap > 0, x_unobserved[gap - 1], data)

``gap`` numbers the missing values, and is 0 in every new row.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.pymc.model.graph import ModelGraph

IMPUTED = "_unobserved"
"""Ends the name of the free variable that holds the missing values."""


def open_imputed_predictors(graph: ModelGraph, response: str) -> None:
    """Let all later copies from the graph have that form."""
    for name in graph.free:
        stem = name.removesuffix(IMPUTED)
        if stem in (name, response) or f"{stem}_observed" not in graph.placeholder:
            continue
        missing, seen = graph.placeholder[name], graph.placeholder[f"{stem}_observed"]
        joined, draws = Program(graph.copy(graph.model[stem])), graph.draws(name)
        typical = np.quantile(draws, 0.5, axis=0, method="lower")
        numbers = {missing: 1 + np.arange(len(typical)), seen: 0 * graph.data[seen]}
        point = graph.data | graph.point([x for x in graph.free if x in graph.fit.posterior], 0)
        data, gap = graph.copy(
            pytensor.shared(joined(point | {missing: typical})[0], name=stem),
            pytensor.shared(joined(point | numbers)[0].astype(np.int64)),
        )
        graph.marks[gap], graph.imputed[data] = 0.0, graph.data[gap] > 0
        filled = pt.switch(gap > 0, missing[pt.maximum(gap - 1, 0)], data)
        graph.replacements[graph.model[stem]] = filled
