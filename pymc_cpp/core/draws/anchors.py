"""A few central draws of the hyperparameters, each standing for the draws nearest to it."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.gaussian.form import Hyperparameters

_ANCHORS_PER_HYPERPARAMETER, _MOST_ANCHORS = 3, 8
_CLUSTERING_STEPS = 3


def _usual_count(hyper: Hyperparameters) -> int:
    return int(np.clip(_ANCHORS_PER_HYPERPARAMETER * hyper.draws.shape[1], 1, _MOST_ANCHORS))


def _cluster(coordinates: Array, first: Array, among: Array | None = None) -> tuple[Array, Array]:
    """Run k-means from some `first` points; return a point near each centre, and the labels."""
    places = np.c_[coordinates.T, np.zeros(coordinates.shape[1])]
    centres, among = places[first], np.arange(len(places)) if among is None else among
    for _ in range(_CLUSTERING_STEPS):
        labels = vq(places, centres, check_finite=False)[0]
        centres = np.array([places[labels == k].mean(axis=0) for k in np.unique(labels)])
    points = np.unique(among[vq(centres, places[among], check_finite=False)[0]])
    used, labels = np.unique(vq(places, places[points], check_finite=False)[0], return_inverse=True)
    return points[used], labels


@dataclass(frozen=True)
class Anchors:
    """Some points, and the nearest of them to each draw.

    Attributes
    ----------
    points : ndarray of shape (k,)
    labels : ndarray of shape (T,)
    ends : ndarray of shape (k + 1,)
        With the draws sorted by anchor, those of anchor ``j`` are ``ends[j]:ends[j + 1]``.
    position : ndarray of shape (T,)
        Each draw's place in that order.
    """

    points: Array
    labels: Array
    ends: Array
    position: Array

    @classmethod
    def _labelled(cls, points: Array, labels: Array) -> "Anchors":
        ends = np.r_[0, np.cumsum(np.bincount(labels, minlength=len(points)))]
        return cls(points, labels, ends, np.argsort(np.argsort(labels, kind="stable")))

    @classmethod
    def of(cls, estimator: Estimator) -> "Anchors":
        """Choose among an estimator's points."""
        nodes, hyper, survey = estimator.nodes, estimator.form.hyper, estimator.survey
        coordinates = whitened(nodes.points) if survey is None else survey.coordinates
        # A survey has conditioned on its first draws already.
        among = None if survey is None else next(survey.stages()).points
        points, labels = _cluster(
            coordinates, nodes.inverse[hyper.sample(_usual_count(hyper))], among
        )
        return cls._labelled(points, labels[nodes.inverse])

    @classmethod
    def of_draws(cls, hyper: Hyperparameters, count: int | None = None) -> "Anchors":
        """Choose among the draws themselves."""
        first = hyper.sample(count or _usual_count(hyper))
        return cls._labelled(*_cluster(whitened(hyper.draws), first))
