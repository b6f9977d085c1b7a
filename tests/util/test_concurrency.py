"""Interrupts, threads and processes."""

import copy
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import zoo
from helpers import groups, regression, table
from threadpoolctl import threadpool_info

import pymc_cpp
from pymc_cpp.core.objective import minimiser as solver

X, Y, X_NEW, _ = regression(300, 3, 100)
FIT = pymc_cpp.sample_conjugate(X, Y, draws=50, random_seed=0)


def test_an_interrupt_stops_the_work_and_leaves_all_as_it_was(monkeypatch):
    fit, blas, calls, minimise = copy.deepcopy(FIT), threadpool_info(), [], solver.minimise

    def interrupting(*arguments):
        calls.append(None)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return minimise(*arguments)

    monkeypatch.setattr(solver, "minimise", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pymc_cpp.predict(fit, np.tile(X_NEW, (1000, 1)), per_draw=False, extend_inferencedata=True)
    signal.signal(signal.SIGINT, previous)
    assert len(calls) <= 3
    assert groups(fit).keys() == groups(FIT).keys()
    assert threadpool_info()[: len(blas)] == blas


@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
@pytest.mark.slow
def test_concurrent_calls(kind):
    expected = table(FIT, X_NEW).prediction
    if kind == "threads":
        pool = ThreadPoolExecutor(4)
    else:
        pool = ProcessPoolExecutor(2 if kind == "fork" else 1, multiprocessing.get_context(kind))
    with pool:
        results = pool.map(pymc_cpp.predict, [FIT] * 8, [X_NEW[start:] for start in range(8)])
        for start, result in enumerate(results):
            np.testing.assert_allclose(
                pymc_cpp.summary(result).prediction, expected[start:], atol=1e-10
            )


def test_threads_share_a_pymc_model():
    model, idata = zoo.fitted("hsgp")
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: table(idata, [x], model=model).prediction[0], zoo.NEW.x))
    np.testing.assert_allclose(found, table(idata, zoo.NEW.x, model=model).prediction, atol=1e-9)
