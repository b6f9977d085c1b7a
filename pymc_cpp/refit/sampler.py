"""Sample a model again without some rows. The user's model is not touched.

A new model has the same free variables. The likelihood becomes a Potential of the terms that a
``pm.Data`` marks as kept, so one compilation serves every refit. If a response also enters other
terms, it is not masked but missing: an element of a free variable takes its place in all of them.
That variable has only so many elements, so a refit without more rows compiles again.
"""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply

from pymc_cpp._results.containers import read_groups
from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.fit import Fit, UnsupportedError
from pymc_cpp.readers.interpreter.program import substitute
from pymc_cpp.readers.pymc.model.forests import is_bart
from pymc_cpp.readers.pymc.variables.graph_draws import copies_elsewhere
from pymc_cpp.readers.variables import Draws
from pymc_cpp.refit.likelihood import RowLikelihood

_KEPT, _FILL, _MISSING = "pymc_cpp_kept", "pymc_cpp_fill", "pymc_cpp_missing"
_ACCEPTANCE = "acceptance_rate", "mean_tree_accept"
_MEND = "A higher target_accept, or more draws, may mend that."
_MOST_R_HAT, _LEAST_ESS = 1.05, 100  # beyond these, means and intervals are unreliable
_LEAST_SLOTS = 8  # for missing responses: a few idle ones cost less than compiling again

Fill = Callable[[Array | slice], Array]
"""Maps the indices of S draws to all responses, (S, n, size), with the missing ones filled in."""


class Refit(NamedTuple):
    """The draws of a refit, each (T, ...), and the responses if it filled in any."""

    draws: Draws
    fill: Fill | None
    fit: Fit

    def diagnostics(self) -> tuple[dict[str, float], str]:
        """Return its worst R-hat, effective sample size and divergences, and any doubt in words."""
        posterior = self.fit.posterior[list(self.draws)].astype(float)
        with warnings.catch_warnings(action="ignore"):  # a discrete variable may never move
            r_hat, ess = (
                np.concatenate([np.ravel(x) for x in check(posterior).data_vars.values()])
                for check in (az.rhat, az.ess)
            )
        stats = self.fit.statistics.items()
        diverging = sum(int(self.fit.sample_stats[k].sum()) for k, x in stats if x == "diverging")
        found = {"r_hat": np.nanmax(r_hat), "ess": np.nanmin(ess), "divergences": diverging}
        if found["r_hat"] <= _MOST_R_HAT and found["ess"] >= _LEAST_ESS and not diverging:
            return found, ""
        text = "an R-hat of {r_hat:.3g}, an effective sample size of {ess:.0f} and {divergences}"
        return found, f"The refit has {text.format(**found)} divergence(s). {_MEND}"


def _with_own_state(rv: Any) -> Any:
    """pymc-bart keeps its trees in the class of the Op, so a refit needs another class."""
    node = rv.owner
    op = type(type(node.op).__name__, (type(node.op),), {"all_trees": []})()
    return Apply(op, node.inputs, [x.clone() for x in node.outputs]).outputs[rv.index]


@contextmanager
def _quiet() -> Iterator[None]:
    """PyMC's messages would name the variables of a model that the user has never seen."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[Callable[..., None]]:
    """Samplers catch an interrupt, and go on or return what they have. This raises it again.

    It yields a callback that ends any further chain at its first step.
    """
    seen: list[Any] = []

    def check(*signalled: Any, **_: Any) -> None:
        seen.extend(signalled)
        if seen:
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, check) if main else None
    try:
        yield check
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)
        check()


class Refitter:
    """Samples with the library that made the fit, from the last of its draws."""

    def __init__(self, likelihood: RowLikelihood, *, progressbar: bool) -> None:
        self._likelihood, self._progressbar, self.count = likelihood, progressbar, 0
        self._graph, self._fit = likelihood.graph, likelihood.graph.fit
        responses = likelihood.responses
        if likelihood.coupled and responses.dtype.kind != "f":
            raise UnsupportedError(
                f"The responses of {likelihood.name!r} also enter other rows' terms, and are whole "
                "numbers, so a row cannot be treated as missing. Mend or drop the rows in the data."
            )
        self._centre = np.median(responses, axis=0)
        self._scale = np.quantile(np.abs(responses - self._centre), 0.8, axis=0) + 1e-9

        self._sample: Callable[..., Any] | None = None
        self._slots = 0

    def _filled(self, kept: Any, responses: Any, missing: Any, library: Any) -> Any:
        """Put the first of the `missing` values, (..., slots, size), in the rows not `kept`."""
        values = missing[..., (1 - kept).cumsum().astype("int64") - 1, :]
        return library.where(kept[:, None] > 0, responses, self._centre + self._scale * values)

    def _model(self) -> pm.Model:
        likelihood, graph, own = self._likelihood, self._graph, self._graph.model
        known = graph.data_as_constants()
        with pm.Model(model=None) as model:
            kept = pm.Data(_KEPT, np.ones(len(likelihood.responses)))
            responses = pm.Data(_FILL, likelihood.responses)
            if likelihood.coupled:
                start = np.full((self._slots, len(self._centre)), 0.1)  # nutpie needs a gradient
                missing = pm.Flat(_MISSING, shape=start.shape, initval=start)
                idle = pt.arange(self._slots) >= (1 - kept).sum()  # they get any proper density
                pm.Potential(f"{_MISSING}_idle", -(idle[:, None] * missing**2).sum() / 2)
                responses = self._filled(kept, responses, missing, pt)
            value = responses.reshape(graph.data[likelihood.value].shape).astype(
                likelihood.value.dtype
            )
            known |= {likelihood.value: value, likelihood.rv: value}
            for rv in graph.free.values():
                if is_bart(rv):
                    known[rv] = _with_own_state(substitute([rv], known)[0])
            rvs = [*graph.free.values(), *(x for x in own.observed_RVs if x is not likelihood.rv)]
            known |= dict(
                zip(graph.free.values(), substitute(rvs[: len(graph.free)], known), strict=True)
            )
            known |= {x: value.astype(x.dtype) for x in copies_elsewhere(graph, likelihood.rv)}
            copies = substitute([*rvs, *graph.potentials], known)
            for rv, new in zip(rvs, copies, strict=False):
                options = {"observed": graph.data.get(graph.placeholder[rv.name])}
                if rv.name in graph.free:
                    options = {"default_transform": own.rvs_to_transforms[rv]}
                    options["initval"] = (
                        None if is_bart(rv) else graph.draws(rv.name)[-1].astype(rv.dtype)
                    )
                known[graph.placeholder[rv.name]] = model.register_rv(new, rv.name, **options)
            for number, potential in enumerate(copies[len(rvs) :]):
                pm.Potential(f"pymc_cpp_potential_{number}", potential.copy())
            (terms,) = substitute([likelihood.terms], known)
            pm.Potential(
                likelihood.rv.name, terms if likelihood.coupled else pt.switch(kept, terms, 0)
            )
        return model

    def _compile(self) -> Callable[..., Any]:
        """Compile what can be kept between refits; the result takes the data and the sizes."""
        model, fit = self._model(), self._fit
        rates = [fit.sample_stats[k].mean() for k, x in fit.statistics.items() if x in _ACCEPTANCE]
        # The fit does not record its target, but has reached about that.
        target = float(np.clip(max(rates, default=0), 0.8, 0.99))
        library, options = fit.posterior.attrs.get("inference_library"), {}
        if library == "nutpie":
            with suppress(ImportError):
                import nutpie

                compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
                return partial(self._with_nutpie, compiled, target)
        if not model.discrete_value_vars and not any(map(is_bart, model.free_RVs)):
            with suppress(NotImplementedError, NullTypeGradError):  # PyMC then chooses other steps
                options["step"] = pm.NUTS(model=model, target_accept=target)
        return partial(self._with_pymc, model, options)

    def _with_nutpie(self, compiled: Any, target: float, data: Any, seed: int, **sizes: int) -> Any:
        import nutpie

        options = {"target_accept": target, "save_warmup": False, "progress_bar": self._progressbar}
        return nutpie.sample(compiled.with_data(**data), seed=seed, **options, **sizes)

    def _with_pymc(self, model: pm.Model, options: Any, data: Any, seed: int, **sizes: int) -> Any:
        pm.set_data(data, model=model)
        return pm.sample(
            model=model,
            random_seed=seed,
            progressbar=self._progressbar,
            compute_convergence_checks=False,
            callback=self._callback,
            # Elsewhere a new process runs the user's script again, unless it has a guard.
            cores=None if sys.platform == "linux" else 1,
            **options,
            **sizes,
        )

    def _harmless(self, kept: Array) -> Array:
        """Give masked rows an ordinary response, or their gradient could be 0 times NaN."""
        likelihood = self._likelihood
        draw = {x: self._graph.draws(x)[-1:] for x in self._graph.free}
        own = likelihood.at(draw)[0]
        typical = likelihood.responses[kept][np.argsort(own[kept])[kept.sum() // 2]]
        others = np.where(kept[:, None], likelihood.responses, typical)
        better = likelihood.at(draw, others[None])[0] > own
        return np.where((better & ~kept)[:, None], others, likelihood.responses)

    def __call__(self, kept: Array, seed: int, *, draws: int, tune: int, chains: int) -> Refit:
        """Sample given the `kept` rows, of shape (n,)."""
        likelihood, data = self._likelihood, {_KEPT: 1.0 * kept, _FILL: self._harmless(kept)}
        if likelihood.coupled and (wanted := int(np.sum(~kept))) > self._slots:
            self._sample, self._slots = None, max(wanted, 2 * self._slots, _LEAST_SLOTS)
        with _quiet():
            self._sample = self._sample or self._compile()
            with _interruptible() as self._callback:
                result = self._sample(data, seed, draws=draws, tune=tune, chains=chains)
        fit, self.count = Fit(read_groups(result)), self.count + 1

        def fill(chosen: Array | slice) -> Array:
            return self._filled(data[_KEPT], likelihood.responses, fit.values(_MISSING)[chosen], np)

        free = {x: fit.values(x) for x in self._graph.free}
        return Refit(free, fill if likelihood.coupled else None, fit)
