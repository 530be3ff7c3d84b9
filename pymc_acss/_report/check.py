"""The result of a battery of statistics on one set of copies."""

import os
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._arguments import check_choice
from pymc_acss._base import quoted
from pymc_acss._causes.evidence import LEVEL
from pymc_acss._causes.families import CAUSES
from pymc_acss._causes.finding import Finding
from pymc_acss._copies.diagnostics import Diagnostics, why_untested
from pymc_acss._impact.impact import NO_IMPACT, Impact, Row
from pymc_acss._panels.view import View
from pymc_acss._report.labels import Groups
from pymc_acss._report.stored import restored, save
from pymc_acss._report.tabled import Tabled
from pymc_acss.stats._catalogue import KINDS

_STATISTICS_PANEL = "statistics"
_IMPACT_PANEL = "impact"
_VIEWS = (
    "qq",
    "fitted",
    "covariate",
    "rootogram",
    "calibration",
    "effects",
    "correlogram",
    "map",
    "histogram",
    "survival",
)
_MOST_PANELS = 6
# The largest p-value for each wording of the headline. `LEVEL` lies inside the second.
_STRONG_EVIDENCE = 0.01
_SOME_EVIDENCE = 0.1
_LITTLE_EVIDENCE = 0.2
_FORMAT_VERSION = 3
_ARRAYS_OF_A_VIEW = ("curves", "dots")
# The fields that are tuples of sentences. A file has each under its name without the underscore.
_TEXTS = ("_looked_for", "_not_looked_for", "_notes")


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult(Tabled):
    """The result of `check`.

    Attributes
    ----------
    pvalue : float
        One p-value for all the statistics together.
    table : DataFrame
        A row for each statistic, by name: its value `statistic`, `effect`, `pvalue`,
        `adjusted_pvalue`, and whether conditioning has `fixed` it, which leaves it no p-value.
        With `adjust`, `adjusted_statistic` is the value less what the score explains. With latent
        or several observed variables, `variable` says which one a row is about, and `where` names
        the group that stands out.
    null_distributions : DataFrame
        A column for each statistic, and a row for each copy.
    estimate : Estimate
        The estimate that the copies are conditioned on.
    diagnostics : Diagnostics
        The kernel, and how far the copies moved.
    null : str
        The null hypothesis, in words.
    warnings : tuple of str
        The text of each warning that the check raised.
    adjusted_null_distributions : DataFrame or None
        With `adjust`, the values that are ranked.
    """

    pvalue: float
    table: pd.DataFrame
    null_distributions: pd.DataFrame
    estimate: Estimate
    diagnostics: Diagnostics
    null: str
    warnings: tuple[str, ...]
    adjusted_null_distributions: pd.DataFrame | None = None
    _method: str = "aCSS"
    _conflict: Conflict | None = None
    _findings: tuple[Finding, ...] = ()
    _views: tuple[View, ...] = ()
    _looked_for: tuple[str, ...] = ()
    _left_out: tuple[tuple[str, str], ...] = ()
    _not_looked_for: tuple[str, ...] = ()
    _notes: tuple[str, ...] = ()
    _impact: Impact = NO_IMPACT

    @property
    def findings(self) -> pd.DataFrame:
        """A row for each finding, the most likely first. It is empty where p > 0.05.

        The columns are `cause`, `variable`, `where`, `size`, `pvalue` and `advice`.
        """
        names = [one.name for one in fields(Finding)]
        table = pd.DataFrame([astuple(finding) for finding in self._findings], columns=names)
        return table.astype({"size": float, "pvalue": float})

    @property
    def impact(self) -> pd.DataFrame:
        """What the findings do to each estimate in `var_names`. It is empty where p > 0.05.

        The rows have the labels of `az.summary`. `mean` and `sd` are the posterior's, `robust_sd`
        is the sd that allows for the findings, and `shift` is how far the mean would move with the
        terms that they ask for. For each NaN, the printed result has a note with the reason.
        """
        return self._impact.table

    @property
    def left_out(self) -> dict[str, str]:
        """The columns of `covariates` that were not tested, each with the reason."""
        return dict(self._left_out)

    @property
    def idata(self) -> Any:
        """ArviZ's container, with copies and with chains of the leading statistic."""
        assert self.diagnostics._chains is not None
        return self.diagnostics._chains.idata

    @property
    def prior_conflict(self) -> str | None:
        """With `idata`: the parameter whose prior conflicts with the data, if any."""
        return self._conflict.parameter if self._conflict else None

    @property
    def _ranked(self) -> pd.DataFrame:
        """The statistics that were tested, by p-value. In a tie, those that name a cause lead."""
        table = self.table[~self.table["fixed"]]
        table = table.drop(columns=["fixed", "adjusted_statistic"], errors="ignore")
        omnibus = table.index.isin([kind.name for kind in KINDS if kind.is_omnibus])
        keys = [-table["effect"].abs(), table["adjusted_pvalue"], omnibus, table["pvalue"]]
        return table.iloc[np.lexsort(keys)]

    @property
    def _why_untested(self) -> str | None:
        fixed = "conditioning has fixed every statistic" if self.table["fixed"].all() else None
        return why_untested(self.estimate, self.diagnostics) or fixed

    @property
    def tested(self) -> bool:
        """Whether a test was run. If not, p is 1 and says nothing of the fit."""
        return self._why_untested is None

    @property
    def _worst(self) -> str:
        return self._ranked.index[0] if self.tested else ""

    @property
    def _headline(self) -> str:
        if not self.tested:
            return f"{self._method} check: not tested ({self._why_untested}, so no test was run)"
        count = len(self._ranked)
        scope = "1 statistic" if count == 1 else f"{count} statistics together"
        caveat = ", with a weak penalty" if self.estimate._note else ""
        caveat += f"; {self._conflict.in_words}" if self._conflict else ""
        return f"{self._method} check: p = {self.pvalue:.3g} for {scope}{caveat}. {self._verdict}"

    @property
    def _verdict(self) -> str:
        """Graded, so that two p-values on either side of the level read alike."""
        if (len(self.null_distributions) + 1) * LEVEL < 1:
            return "There are too few copies to reject any model."
        if self.pvalue > _LITTLE_EVIDENCE:
            return "No misfit found."
        if self.pvalue > _SOME_EVIDENCE:
            return "Little evidence of misfit."
        is_strong = self.pvalue <= _STRONG_EVIDENCE
        against = "Rejected" if is_strong else "Some evidence against the model"
        causes = {finding.cause for finding in self._findings}
        if causes and causes <= {cause.name for cause in CAUSES if cause.is_of_recording}:
            return f"{against}, for the way the data were recorded."
        if self._conflict is not None and self._conflict.explains:
            return f"{against}."
        return "The model does not fit." if is_strong else "Some evidence of misfit."

    def _opening(self) -> list[str]:
        if self.pvalue <= LEVEL or not (self.tested and self._looked_for):
            return [finding.advice for finding in self._findings]
        points = [
            f"Looked for: {', '.join(self._looked_for)}. This does not show that the model is true."
        ]
        if self.pvalue <= _SOME_EVIDENCE:
            points.insert(0, f"Most of it is from {self._worst}, and too weak to name a cause.")
        if self._not_looked_for:
            points.append(f"Not looked for: {'; '.join(self._not_looked_for)}.")
        return points

    def _conclusion(self) -> str:
        return self._impact.sentence

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        copies = self.diagnostics._describe(len(self.null_distributions))
        notes = [f"Null: {self.null}", f"Copies: {copies}"]
        fixed = list(self.table.index[self.table["fixed"]])
        if fixed:
            notes.insert(0, f"Fixed by conditioning, and so not tested: {', '.join(fixed)}")
        if self._left_out:
            notes.append(f"Left out of covariates: {_by_reason(self._left_out)}")
        notes += [f"Impact: {reason}" for reason in self._impact.reasons]
        notes += [f"Note: {text}" for text in self._notes]
        notes += [f"Warning: {message}" for message in self.warnings]
        table = self._ranked if self.tested else self.table[["statistic"]]
        return self._headline, table, notes

    def plot(self, kind: str | None = None) -> Any:
        """Draw up to six panels that show the findings, and return the matplotlib figure.

        Parameters
        ----------
        kind : str, optional
            For one kind of panel alone: "qq", "fitted", "covariate", "rootogram", "calibration",
            "effects", "correlogram", "map", "histogram" or "survival". "statistics" shows each
            statistic against its null, and "impact" each interval as it is and as it should be.
        """
        from pymc_acss._report import plots

        if kind is not None:
            self._check_panel(kind)
        if kind == _IMPACT_PANEL:
            return plots.plot_impact(self.impact, self._impact.sentence)
        if kind == _STATISTICS_PANEL:
            figure, axes = plots.panels(len(self.table))
            self._plot_statistics(axes)
        else:
            views = [view for view in self._views if kind in (None, view.kind)][:_MOST_PANELS]
            figure, axes = plots.panels(len(views))
            for view, ax in zip(views, axes, strict=True):
                plots.plot_view(view, ax)
        causes = [f"{f.cause} ({f.where})" if f.where else f.cause for f in self._findings]
        title = self._headline + (f"\nFindings: {', '.join(causes)}" if causes else "")
        figure.suptitle(title, wrap=True, parse_math=False, fontsize="medium")
        return figure

    def _check_panel(self, kind: str) -> None:
        check_choice("kind", kind, (*_VIEWS, _STATISTICS_PANEL, _IMPACT_PANEL))
        if kind == _IMPACT_PANEL:
            if not self._impact.rows:
                raise ValueError(
                    "This result has no impact to plot. Only a check that rejects has one, for the "
                    "parameters that move the mean or those in `var_names`."
                )
            return
        held = [*dict.fromkeys(view.kind for view in self._views), _STATISTICS_PANEL]
        if kind not in held:
            raise ValueError(f"kind={kind!r} does not suit these data. Use one of {quoted(held)}.")

    def _plot_statistics(self, axes: list[Any]) -> None:
        from pymc_acss._report.plots import plot_null

        adjusted = self.adjusted_null_distributions
        nulls = self.null_distributions if adjusted is None else adjusted
        for ax, (name, row) in zip(axes, self.table.iterrows(), strict=True):
            observed = row.get("adjusted_statistic", row["statistic"])
            plot_null(nulls[name].to_numpy(), observed, str(name), row["pvalue"], ax)
            ax.get_legend().remove()
            if not self.tested:
                ax.set_title("not tested")

    def to_netcdf(self, path: str | os.PathLike[str]) -> str:
        """Save the whole result for `load`, and return the path. ArviZ can read the file too."""
        summary = {
            "kind": "check",
            "pvalue": self.pvalue,
            "method": self._method,
            "names": list(self.table.index),
            "table": self.table.to_dict("list"),
            "findings": [asdict(finding) for finding in self._findings],
            "views": [_without_arrays(view) for view in self._views],
            "left_out": self._left_out,
            "impact": asdict(self._impact),
            **{name.removeprefix("_"): getattr(self, name) for name in _TEXTS},
        }
        dims = ("draw", "statistic")
        nulls = xr.Dataset({"null_distribution": (dims, self.null_distributions.to_numpy())})
        if self.adjusted_null_distributions is not None:
            nulls["adjusted"] = (dims, self.adjusted_null_distributions.to_numpy())
        groups = {"acss_null": nulls, "acss_views": _arrays_of(self._views)}
        return save(self, os.fspath(path), summary, groups, _FORMAT_VERSION)


def _by_reason(left_out: tuple[tuple[str, str], ...]) -> str:
    names: dict[str, list[str]] = {}
    for name, why in left_out:
        names.setdefault(why, []).append(name)
    return "; ".join(f"{', '.join(own)} ({why})" for why, own in names.items())


def _without_arrays(view: View) -> dict[str, Any]:
    return {name: value for name, value in vars(view).items() if name not in _ARRAYS_OF_A_VIEW}


def _arrays_of(views: tuple[View, ...]) -> xr.Dataset:
    arrays = xr.Dataset()
    for number, view in enumerate(views):
        for part in _ARRAYS_OF_A_VIEW:
            name = f"{part}{number}"
            if getattr(view, part).size:
                arrays[name] = ((f"{name}_part", f"{name}_point"), getattr(view, part))
    return arrays


def _restored_view(number: int, stored: dict[str, Any], arrays: xr.Dataset) -> View:
    own: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    for part in _ARRAYS_OF_A_VIEW:
        if f"{part}{number}" in arrays:
            own[part] = arrays[f"{part}{number}"].values
    return View(**own)


def _restored_impact(rows: list[Any], sentence: str, reasons: list[str]) -> Impact:
    return Impact(tuple(Row(*row) for row in rows), sentence, tuple(reasons))


def restored_check(summary: dict[str, Any], groups: Groups) -> CheckResult:
    nulls = groups.pop("acss_null")
    arrays = groups.pop("acss_views")
    names = summary["names"]
    frames = {key: pd.DataFrame(nulls[key].values, columns=names) for key in nulls.data_vars}
    texts: dict[str, Any] = {name: tuple(summary[name.removeprefix("_")]) for name in _TEXTS}
    return CheckResult(
        pvalue=summary["pvalue"],
        table=pd.DataFrame(summary["table"], index=names),
        null_distributions=frames["null_distribution"],
        adjusted_null_distributions=frames.get("adjusted"),
        _method=summary["method"],
        _findings=tuple(Finding(**finding) for finding in summary["findings"]),
        _views=tuple(_restored_view(i, view, arrays) for i, view in enumerate(summary["views"])),
        _left_out=tuple(map(tuple, summary["left_out"])),
        _impact=_restored_impact(**summary["impact"]),
        **texts,
        **restored(summary, groups),
    )
