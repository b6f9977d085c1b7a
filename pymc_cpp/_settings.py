"""The options of `predict`: checked on the way in, and recorded on the way out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymc_cpp._arguments import flag, option, positive_number, probability
from pymc_cpp.core.divergences import Divergence, resolve_divergence
from pymc_cpp.core.form import Array
from pymc_cpp.core.noise_scale import TRANSFORMS

_APPROACHES = {"drawwise": "drawwise", "I": "drawwise", "averaged": "averaged", "II": "averaged"}


@dataclass
class Settings:
    """Options as `predict` documents them. Making the object checks them."""

    divergence: str | Divergence
    alpha: Any
    approach: str
    point_estimate: str
    robust: bool
    variance_transform: str | Callable[[Array], Array] | None
    interval: str | None
    ci_prob: float
    per_draw: bool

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
        option(self.interval, "interval", [None, "predictive", "jackknife+"])
        option(self.point_estimate, "point_estimate", ["mean", "median"])
        self.approach = _APPROACHES[option(self.approach, "approach", list(_APPROACHES))]
        self.ci_prob = probability(self.ci_prob, "ci_prob")
        self.robust, self.per_draw = flag(self.robust, "robust"), flag(self.per_draw, "per_draw")

    def attrs(self) -> dict[str, Any]:
        """Return the settings as text and numbers, since netCDF holds nothing else."""
        attrs = {
            "divergence": _describe(self.divergence),
            "alpha": self.alpha,
            "approach": self.approach,
            "point_estimate": self.point_estimate,
            "robust": int(self.robust),
            "variance_transform": _describe(self.variance_transform),
            "interval": _describe(self.interval),
            "ci_prob": self.ci_prob,
        }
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
