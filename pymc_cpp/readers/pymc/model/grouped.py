"""Find the variables that have an element for each group."""

from collections.abc import Mapping
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_cpp.readers.pymc.model.summaries import is_lookup, kind_of


def by_group(model: Any, shapes: Mapping[str, tuple[int, ...]]) -> set[str]:
    """Name the variables of some `shapes` that have an element for each group that rows look up."""

    def named(variable: Variable) -> set[str]:
        return {x.name for x in ancestors([variable]) if x.name in shapes}

    found: set[str] = set()
    for node in toposort(model.observed_RVs):
        if is_lookup(node) and "Advanced" in kind_of(node):
            sources = named(node.inputs[0])
            count = max((length for x in sources for length in shapes[x]), default=0)
            own = {x for x in sources if count in shapes[x]}
            following = {x.name for x in model.deterministics if named(x) & own}
            found |= own | {x for x in following if count in shapes.get(x, ())}
    return found
