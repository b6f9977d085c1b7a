"""Count the steps from a series' dates to later ones, by a calendar that reproduces those dates.

A calendar numbers the dates, so that after some ``k`` steps the numbers repeat with a period ``D``:

    number[i + k] = number[i] + D        for every training step i

Six-day weeks have k = 6 on the clock; the 15th of each month has k = 1 in months and days. A later
date is a step if its number continues that pattern. The calendars with the least k are used.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_cpp._util.arrays import Array

_DAY = 86_400 * 10**6  # in microseconds
_WEEK, _MONTH = 7 * _DAY, 100 * _DAY  # a month's number leaves room for any place in it
_REPEATS = 2  # steps beyond a first period, that show it to be one


def _numberings(dates: pd.DatetimeIndex) -> Iterator[tuple[Array, int]]:
    """Yield ways to number dates, each with the unit of its longer periods: 0 if it has none."""
    clock = dates.tz_localize(None).as_unit("us")
    yield dates.as_unit("us").asi8, 0  # elapsed time, which ignores a change to summer time
    yield clock.asi8, _DAY
    days = clock.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    first, following = (
        months.astype(days.dtype),
        (months + np.timedelta64(1, "M")).astype(days.dtype),
    )
    since, until = (days - first).astype(int), (days - following).astype(int)
    places = (
        since,
        until,
        since // 7 * 7 + clock.day_of_week,  # the third Friday
        until // 7 * 7 + clock.day_of_week,  # the last Friday
        # The first business day, or the last; a weekend gets a number that is no step.
        np.where(np.is_busday(days), np.busday_count(first, days), 49),
        np.where(np.is_busday(days), -np.busday_count(days, following), 49),
    )
    for place in places:
        yield months.astype(int) * _MONTH + np.asarray(place) * _DAY + clock.asi8 % _DAY, _MONTH


def _least_period(numbers: Array, unit: int) -> int | None:
    """Return the least k after which some rising numbers repeat, if there is one."""
    gaps = np.diff(numbers)
    if gaps.min(initial=1) <= 0:
        return None
    for k in 1 + np.flatnonzero(gaps[1:] == gaps[:1]):
        period = numbers[k] - numbers[0]
        whole = unit > 0 and period % unit == 0
        # A day, a week or a month is a period as soon as it has begun again. Others must repeat.
        natural = whole and period in (_DAY, _WEEK, _MONTH) and len(gaps) >= k + _REPEATS - 1
        allowed = whole or (k == 1 and unit != _MONTH)
        if allowed and (natural or len(gaps) >= 2 * k) and np.array_equal(gaps[k:], gaps[:-k]):
            return int(k)
    return None


def count_steps(labels: pd.DatetimeIndex, later: pd.DatetimeIndex) -> Array | None:
    """Return the steps from the last label to m `later` ones, (m,), or None with no calendar.

    A date that is no step of the calendar gets 0.
    """
    n, found = len(labels), []
    for numbers, unit in _numberings(labels.append(later)):
        if (k := _least_period(numbers[:n], unit)) is None:
            continue
        period = numbers[k] - numbers[0]
        turns, within = np.divmod(numbers[n:] - numbers[0], period)
        place = pd.Index(numbers[:k] - numbers[0]).get_indexer(within)
        counted = place >= 0
        if k > 1 and period == _DAY and numbers[n - 1] - numbers[0] < _WEEK - _DAY:
            # Hours of a few days do not show whether the weekend has any.
            ends = (later + pd.Timedelta(days=1)).date.astype("M8[D]")
            weekends = np.busday_count(labels[-1].date(), ends, "Sat Sun")
            if np.any(weekends > 0) and labels.day_of_week.max() < 5:
                continue
        found.append((k, ~counted.all(), np.where(counted, turns * k + place - (n - 1), 0)))
    return min(found, key=lambda x: x[:2])[2] if found else None
