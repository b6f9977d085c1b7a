"""The findings of robust mode in the user's own terms: which rows, which cells, and why."""

import numpy as np
from scipy.interpolate import make_interp_spline

from pymc_cpp._results import report
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.model.columns import TrainingColumn
from pymc_cpp.core.review.cells import CellFindings, CellModel
from pymc_cpp.core.review.expected import hold_on_slopes, tail_probability
from pymc_cpp.core.review.misfit import find_misfit, response_moments
from pymc_cpp.core.review.slips import Slip, likeliest_slip
from pymc_cpp.core.robust.account import AccountPosterior
from pymc_cpp.core.robust.driver import KnownRows
from pymc_cpp.core.robust.errors import union
from pymc_cpp.core.robust.search import Findings
from pymc_cpp.readers import ModelSpecification
from pymc_cpp.readers.own_columns import own_columns

FALSE_LEADS = 0.2  # right rows that are expected to lie as far out as a suspect: a look is cheap
_HELD = 2.0  # a factor on an effect's sd
_MOST_CATEGORIES = 12  # of a factor that informs the cells
_SET_REASONS = {"group": "{} stands apart as a whole", "run": "{}, stands apart from the curve"}


def with_users_word(reasons: Array, known: KnownRows) -> Array:
    """Put the user's word in place of any other reason."""
    words = ["dropped by the user", "kept by the user"]
    return np.select([known.drop, known.keep], words, reasons.astype(str))


class Review:
    """Explains the flags of one fit. Masks and texts have shape (n,).

    Attributes
    ----------
    labels : pandas.Index
    findings : Findings
    """

    def __init__(
        self,
        specification: ModelSpecification,
        accounts: AccountPosterior,
        findings: Findings,
        known: KnownRows | None = None,
    ) -> None:
        self._specification, self._accounts = specification, accounts
        self.labels, self.findings = specification.labels, findings
        none = np.zeros(len(self.labels), dtype=bool)
        self._known = known or KnownRows(none, none)
        self.above = findings.account.standardised > 0

    @cached_property
    def _columns(self) -> list[TrainingColumn]:
        """The response, and then all predictors."""
        specification = self._specification
        response = TrainingColumn(specification.name, specification.model.response)
        return own_columns([response, *specification.model.columns], specification.table)

    @cached_property
    def columns(self) -> list[TrainingColumn]:
        """Those whose cells are judged: the response, and the predictors that are measured."""
        return [self._columns[0], *(x for x in self._columns[1:] if x.place is not None)]

    def in_own_units(self, responses: Array) -> Array:
        """Undo any transform by which the model's response came from the user's column."""
        ours, first = np.unique(self._specification.model.response, return_index=True)
        if np.array_equal(ours, theirs := self.columns[0].values[first]):
            return responses
        return make_interp_spline(ours, theirs, k=1)(responses)

    @cached_property
    def cell_model(self) -> CellModel:
        """Of the `columns`, and after them the indicators of some categories."""
        factors = [x.values for x in self._columns if x.is_factor]
        marks = [x[:, None] == np.unique(x) for x in factors if np.ptp(x) < _MOST_CATEGORIES]
        values = np.column_stack([*(x.values for x in self.columns), *marks])
        return CellModel(values.astype(float), ~self.findings.outlier)

    @cached_property
    def far(self) -> Array:
        """The responses that are far out under the user's own likelihood."""
        chance = tail_probability(self._accounts, self.findings.account)
        return chance * len(chance) < FALSE_LEADS

    def cells(self, rows: Array, misfit: Array) -> CellFindings:
        """Judge m `rows`. The `misfit` ones, (n,), have a wrong response or a wrong predictor."""
        blamed = np.zeros((len(rows), len(self.columns)), dtype=bool)
        places = [x.place for x in self.columns]
        for row_set in self.findings.account.errors.sets:
            if row_set.kind == "predictor" and row_set.column.place in places[1:]:
                blamed[:, places.index(row_set.column.place, 1)] |= row_set.rows[rows]
        return self.cell_model.judge(rows, misfit[rows], blamed)

    @cached_property
    def _dropped_cells(self) -> tuple[Array, CellFindings]:
        rows = np.flatnonzero(self.findings.outlier)
        return rows, self.cells(rows, self.findings.outlier)

    @cached_property
    def all_cells(self) -> tuple[Array, CellFindings]:
        """The indices of all rows that the user has not vouched for, and their cells."""
        rows = np.flatnonzero(~self._known.keep)
        return rows, self.cells(rows, self.findings.outlier | self.far)

    def describe_cell(self, row: int, column: int, *, far: bool) -> str:
        """Say what is wrong with a cell; if it is not `far`, its value alone is ordinary."""
        if column == 0:
            side = "above" if self.above[row] else "below"
            return f"response is far {side} what is expected"
        name, value = self.columns[column].name, self.columns[column].values[row]
        fault = "is far from the other values" if far else "does not fit the rest of its row"
        return f"predictor {name}, at {value:.6g}, {fault}"

    def reasons(self, *, kept_too: bool) -> Array:
        """Say what is wrong with each dropped row; with `kept_too`, with every suspect."""
        findings, texts = self.findings, np.full(len(self.labels), "", dtype=object)
        if kept_too or findings.outlier.any():
            rows, cells = self.all_cells if kept_too else self._dropped_cells
            for i in np.flatnonzero(cells.wrong.any(axis=1)):
                wrong = np.flatnonzero(cells.wrong[i]).tolist()
                parts = [self.describe_cell(rows[i], j, far=cells.far[i, j]) for j in wrong]
                texts[rows[i]] = "; ".join(parts)
        for row_set in findings.account.errors.sets:
            if row_set.kind in _SET_REASONS:
                texts[row_set.rows] = _SET_REASONS[row_set.kind].format(row_set.describe())
        other = np.zeros(len(texts), bool) if findings.rival is None else findings.rival
        doubts = {
            "is an error in another reading, which is nearly as good": other & ~findings.outlier,
            "contradicts another row, and no third one decides": findings.ambiguous,
        }
        for doubt, marks in doubts.items():
            texts[marks] = [f"{x}; {doubt}" if "predictor" in x else doubt for x in texts[marks]]
        return with_users_word(texts, self._known)

    def diagnostics(self) -> dict[str, Array]:
        """Return the flags as ``cpp_diagnostics`` holds them."""
        flags = {x: getattr(self.findings, x) for x in ("outlier", "ambiguous", "probability")}
        return flags | {"reason": self.reasons(kept_too=False)}

    def _wrong_predictor(self, *, gross: bool = False) -> Array:
        """Mark the dropped rows that hold one; if `gross`, a code or an absurd value."""
        marks = np.zeros(len(self.labels), dtype=bool)
        if self.findings.outlier.any():
            rows, cells = self._dropped_cells
            marks[rows] = (cells.wrong & (cells.gross | (not gross)))[:, 1:].any(axis=1)
        return marks

    def log_dropped(self) -> None:
        """Report the dropped rows."""
        if (dropped := self.findings.outlier).any():
            kinds = np.where(self.above, "above what is expected", "below what is expected")
            kinds = np.where(self._wrong_predictor(), "with a wrong predictor", kinds)
            kinds = np.where(self._known.drop, "by your word", kinds)
            report.log_dropped(self.labels, self.columns[0].values, dropped, kinds)

    def warn_of_misfit(self) -> None:
        """Give any evidence that the model is at fault."""
        findings, marks = self.findings, (self._wrong_predictor(gross=True), self.far)
        misfits, rows = find_misfit(self._accounts, findings, self._columns[1:], *marks)
        sets = [x for x in findings.account.errors.sets if x.kind in _SET_REASONS]
        if misfits or sets:
            rows = rows & bool(misfits) | union(len(rows), sets)
            kinds = {x.kind for x in misfits}  # the end of a bend has some ratio too
            together = (sets or "together" in kinds) and not kinds & {"log", "curve"}
            slip = self._common_slip() if together else None
            report.warn_of_misfit(self.labels, rows, misfits, sets, slip)

    def warn_of_held_effects(self) -> None:
        """Say if kept rows whose predictors look wrong narrow or move the effects of those."""
        (rows, cells), kept = self.all_cells, ~self.findings.outlier
        wrong = cells.wrong[:, 1:] & kept[rows, None]
        if not (held := np.flatnonzero(wrong.any(axis=1))).size:
            return
        factors, shifts = hold_on_slopes(self.findings.account, rows[held])
        # A prior that was scaled by the spoiled column hides that, so its spread counts too.
        others = kept & ~np.isin(np.arange(len(kept)), rows[held])
        spreads = [x.values[kept].std() / x.values[others].std() for x in self.columns[1:]]
        factors = np.fmax(factors, np.where(wrong[held], spreads, 0).max(axis=1))
        if (held := held[(factors > _HELD) | (shifts > 1)]).size:
            names = [self.columns[1 + j].name for j in np.flatnonzero(wrong[held].any(axis=0))]
            report.warn_of_held_effects(self.labels[rows[held]], names, factors.max(), shifts.max())

    def _common_slip(self) -> Slip | None:
        """Return any slip that the dropped responses share."""
        rows = self.findings.outlier & ~self._wrong_predictor() & ~self._known.drop
        if rows.sum() < 2:
            return None
        mean, sd = (x[rows] for x in response_moments(self.findings))
        low, middle, high = self.in_own_units(mean + np.c_[-1, 0, 1].T * sd)
        return likeliest_slip(self.columns[0].values[rows], middle, (high - low) / 2)
