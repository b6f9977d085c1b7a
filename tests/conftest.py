import inspect
import logging
from collections import Counter

import helpers
import matplotlib
import pymc as pm
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _let_bambi_build_its_hsgp():
    """Bambi 0.21 passes drop_first=False, which PyMC 6.5 no longer takes."""
    if "drop_first" not in inspect.signature(build := pm.gp.HSGP.__init__).parameters:

        def without_it(self, *arguments, drop_first=False, **options):
            assert not drop_first
            build(self, *arguments, **options)

        pm.gp.HSGP.__init__ = without_it


_let_bambi_build_its_hsgp()


def pytest_addoption(parser):
    parser.addoption(
        "--fits",
        metavar="PATTERN",
        help="sample the missing stored fits, and those whose file stem matches this glob",
    )


def pytest_configure(config):
    helpers.STORE.pattern = config.getoption("--fits", None)
    if helpers.STORE.pattern is not None and config.getoption("numprocesses", None):
        raise pytest.UsageError("--fits needs -n 0, or each worker would sample the same fits.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with many cases, every fifth is quick. The others join the long tests."""
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("many_cases"):
            if (place := seen[item.function]) % 5:
                shared = mark.kwargs["stacks"] == 1
                item.add_marker(pytest.mark.sweep(half=place % 2) if shared else pytest.mark.slow)
            seen[item.function] += 1


def pytest_terminal_summary(terminalreporter):
    store = helpers.STORE
    if store.pattern is not None:
        terminalreporter.write_line(f"Fits sampled: {', '.join(sorted(store.sampled)) or 'none'}")
        if unused := sorted(path.stem for path in store.folder.glob("*.nc") if store.due(path)):
            terminalreporter.write_line(
                f"Fits that match, but were not sampled: {', '.join(unused)}"
            )


@pytest.fixture(autouse=True)
def _quiet_sampler():
    logging.getLogger("pymc").setLevel(logging.ERROR)
