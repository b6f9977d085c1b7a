"""The options of a prediction: checked on the way in, and recorded on the way out."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pymc_cpp._results.containers import default_ci_prob
from pymc_cpp._util.arguments import Seed, flag, option, positive_number, probability, seed_entropy
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.objective.divergences import Divergence, resolve_divergence
from pymc_cpp.core.posterior.noise_variance import TRANSFORMS

_APPROACHES = {"drawwise": "drawwise", "I": "drawwise", "averaged": "averaged", "II": "averaged"}


@dataclass
class Options:
    """What a `Predictor` is made with, as `predict` documents it. Making the object checks it."""

    divergence: str | Divergence
    alpha: Any
    approach: str
    point_estimate: str
    robust: bool
    variance_transform: str | Callable[[Array], Array] | None
    tolerance: float | None
    progressbar: bool

    def __post_init__(self) -> None:
        self.tuned = isinstance(self.alpha, str) and self.alpha == "auto"
        self.alpha = 1.0 if self.tuned else positive_number(self.alpha, "alpha", ' or "auto"')
        resolve_divergence(self.divergence, self.alpha)
        if self.tuned and self.divergence != "dpd":
            raise ValueError(
                'alpha="auto" tunes the DPD alone. Pass divergence="dpd", or a number.'
            )
        if not callable(self.variance_transform):
            option(self.variance_transform, "variance_transform", [None, *TRANSFORMS])
        option(self.point_estimate, "point_estimate", ["mean", "median"])
        self.approach = _APPROACHES[option(self.approach, "approach", list(_APPROACHES))]
        self.robust = flag(self.robust, "robust")
        exact = (
            isinstance(self.tolerance, Real) and self.tolerance is not False and not self.tolerance
        )
        if self.tolerance is not None:
            self.tolerance = (
                0.0 if exact else positive_number(self.tolerance, "tolerance", ", 0 or None")
            )

    def attrs(self) -> dict[str, Any]:
        """Return the options as text and numbers, since netCDF holds nothing else."""
        return {
            "divergence": _describe(self.divergence),
            "alpha": self.alpha,
            "approach": self.approach,
            "point_estimate": self.point_estimate,
            "robust": int(self.robust),
            "variance_transform": _describe(self.variance_transform),
        }


@dataclass(frozen=True)
class Request:
    """What is asked for one batch of new rows."""

    interval: str | None
    ci_prob: float
    per_draw: bool
    entropy: int
    future_errors: bool
    new_groups: bool | None

    @classmethod
    def checked(
        cls,
        interval: Any,
        ci_prob: Any,
        per_draw: Any,
        random_seed: Seed,
        future_errors: Any,
        new_groups: Any,
    ) -> "Request":
        """Check the arguments of `Predictor.predict`."""
        return cls(
            option(interval, "interval", [None, "predictive", "mean", "jackknife+"]),
            probability(default_ci_prob() if ci_prob is None else ci_prob, "ci_prob"),
            flag(per_draw, "per_draw"),
            seed_entropy(random_seed),
            flag(future_errors, "future_errors"),
            None if new_groups is None else flag(new_groups, "sample_new_groups"),
        )

    def attrs(self) -> dict[str, Any]:
        """Return the request as text and numbers."""
        attrs: dict[str, Any] = {"interval": _describe(self.interval), "ci_prob": self.ci_prob}
        attrs["future_errors"] = int(self.future_errors)
        if self.interval == "jackknife+":
            attrs["interval_caveat"] = (
                "The guarantee is approximate where hyperparameters, weights or a recovered prior "
                "were estimated from all rows"
            )
        return attrs


def _describe(setting: Any) -> str:
    if setting is None or isinstance(setting, str):
        return setting or "none"
    return str(getattr(setting, "__name__", type(setting).__name__))
