"""Cluster medoids: a few central draws, each standing for the draws nearest to it."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.model.hyperparameters import Hyperparameters

# Four to an axis resolve its two tails. Each medoid costs a factorisation.
_PER_HYPERPARAMETER, _MOST_MEDOIDS = 4, 8
_CLUSTERING_STEPS = 3


@dataclass(frozen=True)
class Medoids:
    """Some draws, and the one that stands for each draw.

    Attributes
    ----------
    draws : ndarray of shape (K,)
    labels : ndarray of shape (T,)
        Positions in `draws`.
    """

    draws: Array
    labels: Array

    @classmethod
    def of(cls, hyper: Hyperparameters) -> "Medoids":
        """Run k-means on the whitened draws, and take the draw nearest to each centre."""
        count = int(np.clip(_PER_HYPERPARAMETER * hyper.draws.shape[1], 1, _MOST_MEDOIDS))
        places = np.c_[whitened(hyper.draws).T, np.zeros(len(hyper.draws))]
        centres = places[hyper.sample(count)]
        for _ in range(_CLUSTERING_STEPS):
            labels = vq(places, centres, check_finite=False)[0]
            centres = np.array([places[labels == k].mean(axis=0) for k in np.unique(labels)])
        draws = np.unique(vq(centres, places, check_finite=False)[0])
        nearest = vq(places, places[draws], check_finite=False)[0]
        used, labels = np.unique(nearest, return_inverse=True)
        return cls(draws[used], labels)

    @property
    def shares(self) -> Array:
        """The share of the draws that each stands for."""
        return np.bincount(self.labels) / len(self.labels)
