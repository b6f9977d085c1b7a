"""Read a PyMC model, check the reading, and encode new rows for it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._warnings import warn
from pymc_cpp.core.form import UNSEEN, Array, GaussianForm, Rows, count_rows, pieces
from pymc_cpp.core.memory import require_memory
from pymc_cpp.core.predictive import NoiseMixture
from pymc_cpp.core.recovery import draws_needed, with_recovered_prior
from pymc_cpp.readers.fit import Fit, Reading
from pymc_cpp.readers.graph import checks
from pymc_cpp.readers.graph.assembly import Assembly
from pymc_cpp.readers.graph.factors import Likelihood, find_observed, is_dense, read_likelihood
from pymc_cpp.readers.graph.fitted import FittedModel
from pymc_cpp.readers.graph.inputs import RowInputs
from pymc_cpp.readers.graph.operations import TruncationError
from pymc_cpp.readers.graph.program import Program
from pymc_cpp.readers.graph.proof import UNCHECKED, Proof, prove
from pymc_cpp.readers.graph.roles import Roles, assign_roles
from pymc_cpp.readers.matching import match
from pymc_cpp.readers.response import ResponseTransform

HSGP_WARNING = (
    "X_new has rows outside the box of a Hilbert-space GP ({}), where its basis repeats and "
    "predictions mean nothing. Refit with a larger c or L, or drop those rows."
)
_STUDENT_DRAWS = 200
# Measured at the peak; a kernel takes 6 to 15.
_MATRIX_COPIES = 10
_CHECKED_VALUES = 2**22


class GraphReader:
    """Reads a model, checks the reading, and encodes new rows for it.

    Parameters
    ----------
    proof : Proof
    likelihood : Likelihood
    training : Table, optional
        The training predictors, laid out like the new rows.
    """

    def __init__(self, proof: Proof, likelihood: Likelihood, training: Table | None = None) -> None:
        self._proof, self._likelihood, self._training = proof, likelihood, training
        self._fitted = fitted = proof.fitted
        self._width = require_room(fitted, likelihood.rv)
        self.roles = assign_roles(fitted, likelihood)
        self.assembly = _assemble(fitted, likelihood, self.roles)
        self._hyper = self.assembly.hyper.hyperparameters
        inputs = self.assembly.inputs.inputs
        self._wanted = {key: found for key, found in inputs.items() if not found.uniform}

    def reading(self) -> Reading:
        """Return the checked Gaussian form."""
        likelihood, roles, assembly = self._likelihood, self.roles, self.assembly
        checks.check_density(self._fitted, likelihood, roles, assembly, self._hyper.draws)
        form = GaussianForm(likelihood.response, self._hyper, assembly.training, assembly.new_rows)
        approximations, mixture = [], NoiseMixture()
        if likelihood.nu is not None:
            weights, nu = self._student_weights()
            form, mixture = replace(form, weights=weights), NoiseMixture.student_t(nu)
            approximations.append(
                "Student-t likelihood as a Normal scale mixture, with each row's precision fixed "
                f"at its posterior mean and nu at {nu:.3g} for new rows"
            )
        if roles.approximate:
            form = self._approximate_prior(form)
            approximations.append(
                f"Gaussian approximation to the prior of {', '.join(roles.approximate)}, "
                "fitted to the draws"
            )
        elif self._proof.evidence == UNCHECKED and likelihood.nu is None and assembly.kept.size:
            betas = assembly.coefficients.vector(checks.check_draws(self._fitted.fit.size))
            checks.check_agreement(form, betas[:, assembly.kept], roles.exact)
        self._proof.report()

        attrs = {
            "reader": "pymc",
            "data_check": self._proof.evidence,
            "coefficients": ", ".join(roles.coefficients),
            "hyperparameters": ", ".join(roles.hyper),
            "approximation": "; ".join(approximations) or "none",
        }
        labels = self._fitted.row_labels(likelihood.name, len(likelihood.observed))
        covariates = [found.covariate for found in self._wanted.values()]
        return Reading(
            form,
            self.encode,
            likelihood.name,
            labels[likelihood.observed],
            attrs,
            [name for covariate in covariates for name in covariate.names()],
            max((covariate.width for covariate in covariates), default=0),
            mixture,
            any(index.seen is not None for index in assembly.inputs.indices),
            _response_transform(self._fitted, likelihood),
        )

    def _student_weights(self) -> tuple[Array, float]:
        """Average each row's conditional mean precision over the draws."""
        fitted, likelihood = self._fitted, self._likelihood
        outputs = [likelihood.nu, likelihood.factor.mean, likelihood.factor.scale]
        program, needed = Program(outputs).bind(fitted.data), fitted.needs(*outputs)
        draws, seen = self._hyper.sample(_STUDENT_DRAWS), likelihood.observed
        weights, degrees = np.zeros(len(likelihood.response)), []
        for draw in draws:
            values = program(fitted.point(needed, draw))
            nu, mean, scale = (np.broadcast_to(x, seen.shape)[seen] for x in values)
            weights += (nu + 1.0) / (nu + ((likelihood.response - mean) / scale) ** 2)
            degrees.append(np.median(nu))
        return weights / len(draws), float(np.median(degrees))

    def _approximate_prior(self, form: GaussianForm) -> GaussianForm:
        names, coefficients = self.roles.approximate, self.assembly.coefficients
        draws = coefficients.vector(np.arange(self._fitted.fit.size), names)
        if len(draws) < draws_needed(draws.shape[1]):
            raise ValueError(
                f"The prior of {names} is not Gaussian, so it is approximated from the draws, and "
                f"{len(draws)} are too few. Keep at least {draws_needed(draws.shape[1])}, and "
                "preferably a thousand."
            )
        columns = np.concatenate([coefficients.columns[name] for name in names])
        return with_recovered_prior(form, np.searchsorted(self.assembly.kept, columns), draws)

    def encode(self, table: Table) -> Rows:
        """Match a table to the model's row inputs, and check what it holds."""
        inputs = self.assembly.inputs
        self._check_keys(table)
        if self._training is None and inputs.maybe_centred:
            raise ValueError(
                "An HSGP centred its NumPy inputs before they reached the model, so the model does "
                "not hold them. Pass the training inputs as X=, or put them in pm.Data and rebuild "
                "the model."
            )
        found = match([x.covariate for x in self._wanted.values()], table, self._training)
        rows = self.complete(dict(zip(self._wanted, found, strict=True)), len(table.index))
        unseen = self._check_indices(rows)
        self._check_boxes(rows)
        return rows | {UNSEEN: unseen}

    def complete(self, rows: Rows, m: int) -> Rows:
        """Add the inputs that are the same in every row."""
        return {
            key: rows[key] if key in rows else np.broadcast_to(own[0], (m, *own.shape[1:]))
            for key, own in self.assembly.inputs.training.items()
        }

    def _check_keys(self, table: Table) -> None:
        """Object to new values for data that the fit depends on, but not row by row."""
        for name, value in self._fitted.data_behind(self._likelihood.rv).items():
            if name not in table.blocks or len(self._likelihood.observed) in np.shape(value):
                continue
            given = np.ravel(table.blocks[name].values)
            if np.array_equal(given, np.ravel(value)):
                continue
            reason = (
                f"X_new sets {name!r}, which does not have one entry for each training row, so new "
                "values would change the fitted model."
            )
            if table.keyed:
                raise ValueError(f"{reason} Leave it out of X_new.")
            # A table may repeat a group's value in each of its rows.
            if not np.isin(given, value).all():
                warn(f"{reason} The column is ignored; drop it to silence this.")

    def _check_indices(self, rows: Rows) -> Array:
        """Refuse groups that the model lacks, and mark those that it has no training rows for."""
        inputs, m = self.assembly.inputs, count_rows(rows)
        integers = {
            key: found for key, found in self._wanted.items() if "int" in found.variable.type.dtype
        }
        unseen = np.zeros(m, dtype=bool)
        try:
            for index in inputs.indices:
                parts = [x for (x,) in self.assembly.row_wise([index.variable], rows)]
                if any(x.dtype.kind == "f" or x.min(initial=0) < 0 for x in parts):
                    raise IndexError("an index is negative or fractional")
                if index.seen is not None:
                    numbers = np.concatenate(parts)[:m].reshape(m, -1)
                    unseen |= ~np.isin(numbers, index.seen).all(axis=1)
            if inputs.indices or any((rows[key] % 1).any() for key in integers):
                for piece in pieces(rows, max(1, _CHECKED_VALUES // self._width)):
                    self.assembly.new_rows(piece)(self._hyper.draws[0])
        except IndexError as error:
            raise ValueError(
                f"X_new holds a group number that the model does not have, in one of "
                f"{list(integers or self._wanted)}: {error}. Use the training data's codes. For a "
                "new group, give the model a level with no rows, or use Bambi."
            ) from error
        except TruncationError as error:
            raise ValueError(
                f"X_new has fractions in {list(integers)}, which the model holds as integers, and "
                f"{error}. Rebuild the model with float data; there is no need to sample again."
            ) from error
        return unseen

    def _check_boxes(self, rows: Rows) -> None:
        for box in self.assembly.inputs.boxes:
            outside = np.concatenate(
                [
                    (np.abs(shifted - half_width) > half_width).any(axis=1)
                    for shifted, half_width in self.assembly.row_wise(box, rows)
                ]
            )[: count_rows(rows)]
            if outside.any():
                warn(HSGP_WARNING.format(f"{outside.sum()} of {len(outside)}"))
                return


def read_pymc(fit: Fit, model: Any, var_name: str | None, training: Table | None) -> Reading:
    """Read a ``pymc.Model``."""
    fitted = FittedModel(model, fit)
    name, rv = find_observed(fitted, var_name)
    require_room(fitted, rv, fit.observed[rv.name].size if rv.name in fit.observed else None)
    proof = prove([fitted], rv.name, training)
    return GraphReader(proof, read_likelihood(fitted, name, rv), training).reading()


def _response_transform(fitted: FittedModel, likelihood: Likelihood) -> ResponseTransform | None:
    """Describe a response that the graph computes from one ``pm.Data``."""
    outputs = fitted.copy(fitted.model.rvs_to_values[likelihood.rv])
    if outputs[0].owner is None or not likelihood.observed.all():
        return None
    inputs = RowInputs(fitted, outputs, likelihood.observed, outputs)
    named = [key for key, found in inputs.inputs.items() if found.covariate.name]
    if len(inputs.inputs) != 1 or not named:
        return None
    program, data = Program(outputs, inputs.frozen), dict(fitted.data)

    def apply(values: Array, _: Table) -> Array:
        return np.ravel(program(data | inputs.values({named[0]: values[:, None]}))[0])

    return ResponseTransform(repr(likelihood.name), named[0], apply)


def require_room(fitted: FittedModel, rv: Any, n: int | None = None) -> int:
    """Return how many values describe one row, and refuse a model too large for memory."""
    n = n or fitted.data[fitted.placeholder[rv.name]].size
    sizes = [fitted.draws(name)[0].size for name in fitted.parents(rv)]
    p = sum(sizes)
    # A variable with an element for each row, such as a latent process, becomes a kernel.
    width = n + p if is_dense(rv) or n in sizes else p
    require_memory(
        8 * _MATRIX_COPIES * (n + p) * width,
        f"A model with {n:,} rows and a {n:,} x {width:,} covariance or design",
        "Use a finite basis with fewer columns, such as pm.gp.HSGP, or fewer rows.",
    )
    return max(width, 1)


def _assemble(fitted: FittedModel, likelihood: Likelihood, roles: Roles) -> Assembly:
    """Return the first way to extend the model to new rows that passes the check."""
    n, with_prior = len(likelihood.observed), {factor.name for factor in roles.factors}
    per_row = [x for x in roles.exact if x in with_prior and n in fitted.draws(x).shape[1:]]
    for local in [[], per_row] if per_row else [[]]:
        assembly = Assembly(fitted, likelihood, roles, local)
        hyper = assembly.hyper.hyperparameters.draws
        draws = hyper[checks.check_draws(len(hyper))]
        for route in assembly.routes:
            assembly.route = route
            if checks.extends_to_new_rows(assembly, draws[:2]):
                return assembly
    checks.check_density(fitted, likelihood, roles, assembly, hyper)
    raise ValueError(
        f"The model of {likelihood.name!r} cannot be extended to new rows: "
        + _obstacle(fitted, likelihood, roles)
    )


def _obstacle(fitted: FittedModel, likelihood: Likelihood, roles: Roles) -> str:
    """Say why a model has no reading for new rows, and how to give it one."""
    n, factor = len(likelihood.observed), likelihood.factor
    used = fitted.uses(factor.mean, factor.scale)
    if imputed := [
        x.removesuffix("_unobserved") for x in sorted(used) if x.endswith("_unobserved")
    ]:
        return (
            f"PyMC imputes the missing values of the predictor {imputed[0]!r}, which makes it a "
            "random variable with no place for new values. Drop or fill the incomplete rows, hold "
            "the predictor in pm.Data, and sample again."
        )
    for name in [*roles.hyper, *roles.approximate]:
        if name in used and n in fitted.draws(name).shape[1:]:
            part = "noise" if name in fitted.uses(factor.scale) else "mean"
            return (
                f"its {part} depends on {name!r}, which has an element for each training row and "
                "none for a new one. Only a Gaussian one that enters the mean linearly can be "
                "extended. For a Gaussian process elsewhere, use pm.gp.HSGP in place of gp.Latent."
            )
    return (
        "a row's mean or noise depends on other rows or on its position, as with lags, random "
        "walks, ranks or a fixed covariance matrix. Compute such terms outside the model and pass "
        "them as pm.Data, or write them as a Gaussian process on pm.Data."
    )
