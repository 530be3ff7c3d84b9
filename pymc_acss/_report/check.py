"""The result of a battery of statistics on one set of copies."""

import os
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._arguments import check_choice
from pymc_acss._base import Array, quoted
from pymc_acss._causes.words import Finding
from pymc_acss._copies.diagnostics import Diagnostics, why_untested
from pymc_acss._report.labels import Groups
from pymc_acss._report.stored import restored, save
from pymc_acss._report.tabled import Tabled
from pymc_acss._report.views import View, qq_view
from pymc_acss.stats._statistic import Statistic

_OMNIBUS = ("ks", "cramer_von_mises", "anderson_darling")


_KINDS = ("qq", "fitted", "covariate", "rootogram", "calibration", "effects", "statistics")
_MOST_PANELS = 6
LEVEL = 0.05  # at which a check has findings
_LOOKS_FOR = {
    "the wrong spread": ("overdispersion", "underdispersion"),
    "excess zeros": ("excess_zeros",),
    "the wrong shape": (*_OMNIBUS, "skewness", "heavy_tails", "light_tails"),
    "outliers": ("outliers",),
    "curves": ("trend", "curvature", "calibration"),
    "interactions": ("interaction",),
    "unequal variance": ("spread", "column_spread", "omitted_spread", "group_variances"),
    "omitted columns": ("omitted", "groups"),
    "dependence": ("autocorrelation", "correlated_columns", "morans_i"),
}


def looks_for(statistic: Statistic) -> str:
    if statistic._family == "effects":
        return f"faults in {statistic._variable}"
    return next((k for k, kinds in _LOOKS_FOR.items() if statistic._kind in kinds), statistic.name)


class Residuals:
    """What the plots had in results that were pickled before they had views."""

    quantiles: Array
    levels: Array


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult(Tabled):
    """The result of `check`.

    Attributes:
        pvalue: One p-value for all the statistics together.
        table: A row for each statistic, by name: its value `statistic`, `effect`, `pvalue`,
            `adjusted_pvalue`, and whether conditioning has `fixed` it, which leaves it no p-value.
            With `adjust`, `adjusted_statistic` is the value less what the score explains. With
            latent or several observed variables, `variable` says which one a row is about, and
            `where` names the group that stands out.
        null_distributions: A column for each statistic, and a row for each copy.
        estimate: The estimate that the copies are conditioned on.
        diagnostics: The kernel, and how far the copies moved.
        null: The null hypothesis, in words.
        warnings: The text of each warning that the check raised.
        adjusted_null_distributions: With `adjust`, the values that are ranked; else None.
    """

    pvalue: float
    table: pd.DataFrame
    null_distributions: pd.DataFrame
    estimate: Estimate
    diagnostics: Diagnostics
    null: str
    warnings: tuple[str, ...]
    _residuals: Residuals | None = field(default=None, repr=False)
    adjusted_null_distributions: pd.DataFrame | None = None
    _method: str = "aCSS"
    _conflict: Conflict | None = None
    _findings: tuple[Finding, ...] = ()
    _views: tuple[View, ...] = ()
    _looked_for: tuple[str, ...] = ()
    _left_out: tuple[tuple[str, str], ...] = ()

    @property
    def findings(self) -> pd.DataFrame:
        """A row for each finding, the most likely first. It is empty where p > 0.05.

        The columns are `cause`, `variable`, `where`, `size`, `pvalue` and `advice`.
        """
        names = [one.name for one in fields(Finding)]
        table = pd.DataFrame([astuple(finding) for finding in self._findings], columns=names)
        return table.astype({"size": float, "pvalue": float})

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
        omnibus = table.index.isin(_OMNIBUS)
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
        causes = {finding.cause for finding in self._findings}
        if self.pvalue > LEVEL:
            few = (len(self.null_distributions) + 1) * LEVEL < 1
            return "There are too few copies to reject any model." if few else "No misfit found."
        if causes and causes <= {"row order", "rounding"}:
            return "Rejected, for the way the data were recorded."
        doubt = self._conflict is not None and self._conflict.explains
        return "Rejected." if doubt else "The model does not fit."

    def _opening(self) -> list[str]:
        if self.pvalue <= LEVEL or not (self.tested and self._looked_for):
            return [finding.advice for finding in self._findings]
        return [
            f"Looked for: {', '.join(self._looked_for)}. This does not show that the model is true."
        ]

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        copies = self.diagnostics._describe(len(self.null_distributions))
        notes = [f"Null: {self.null}", f"Copies: {copies}"]
        if fixed := list(self.table.index[self.table["fixed"]]):
            notes.insert(0, f"Fixed by conditioning, and so not tested: {', '.join(fixed)}")
        if self._left_out:
            notes.append(
                "Left out of covariates: "
                + ", ".join(f"{name} ({why})" for name, why in self._left_out)
            )
        notes += [f"Warning: {message}" for message in self.warnings]
        table = self._ranked if self.tested else self.table[["statistic"]]
        return self._headline, table, notes

    def plot(self, kind: str | None = None) -> Any:
        """Draw up to six panels that show the findings, and return the matplotlib figure.

        Args:
            kind: For one kind of panel alone: "qq", "fitted", "covariate", "rootogram",
                "calibration" or "effects". "statistics" shows each statistic against its null.
        """
        from pymc_acss._report import plots

        views = self._views
        if self._residuals is not None:
            old = self._residuals
            views = (qq_view("qq", "QQ plot", "quantile residual", old.quantiles, old.levels),)
        if kind is not None:
            check_choice("kind", kind, _KINDS)
            if kind not in (held := [*dict.fromkeys(view.kind for view in views), "statistics"]):
                raise ValueError(
                    f"kind={kind!r} does not suit these data. Use one of {quoted(held)}."
                )
        if kind == "statistics":
            figure, axes = plots.panels(len(self.table))
            self._plot_statistics(axes)
        else:
            views = tuple(view for view in views if kind in (None, view.kind))[:_MOST_PANELS]
            figure, axes = plots.panels(len(views))
            for view, ax in zip(views, axes, strict=True):
                plots.plot_view(view, ax)
        causes = [f"{f.cause} ({f.where})" if f.where else f.cause for f in self._findings]
        title = self._headline + (f"\nFindings: {', '.join(causes)}" if causes else "")
        figure.suptitle(title, wrap=True, parse_math=False, fontsize="medium")
        return figure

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
        nulls = {
            "null_distribution": self.null_distributions,
            "adjusted": self.adjusted_null_distributions,
        }
        arrays = {
            f"{part}{i}": getattr(view, part)
            for i, view in enumerate(self._views)
            for part in ("curves", "dots")
        }
        groups = {
            "acss_null": xr.Dataset(
                {
                    k: (("draw", "statistic"), v.to_numpy())
                    for k, v in nulls.items()
                    if v is not None
                }
            ),
            "acss_views": xr.Dataset(
                {k: ((f"{k}_part", f"{k}_point"), v) for k, v in arrays.items() if v.size}
            ),
        }
        summary = {
            "kind": "check",
            "pvalue": self.pvalue,
            "method": self._method,
            "names": list(self.table.index),
            "table": self.table.to_dict("list"),
            "findings": [asdict(finding) for finding in self._findings],
            "views": [
                {k: v for k, v in vars(view).items() if k not in ("curves", "dots")}
                for view in self._views
            ],
            "looked_for": self._looked_for,
            "left_out": self._left_out,
        }
        return save(self, os.fspath(path), summary, groups, version=2)


def restored_check(summary: dict[str, Any], groups: Groups) -> CheckResult:
    nulls, arrays, names = groups.pop("acss_null"), groups.pop("acss_views"), summary["names"]
    frames = {key: pd.DataFrame(nulls[key].values, columns=names) for key in nulls.data_vars}
    views = []
    for i, view in enumerate(summary["views"]):
        own: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in view.items()}
        own |= {k: arrays[f"{k}{i}"].values for k in ("curves", "dots") if f"{k}{i}" in arrays}
        views.append(View(**own))
    return CheckResult(
        pvalue=summary["pvalue"],
        table=pd.DataFrame(summary["table"], index=names),
        null_distributions=frames["null_distribution"],
        adjusted_null_distributions=frames.get("adjusted"),
        _method=summary["method"],
        _findings=tuple(Finding(**finding) for finding in summary["findings"]),
        _views=tuple(views),
        _looked_for=tuple(summary["looked_for"]),
        _left_out=tuple(map(tuple, summary["left_out"])),
        **restored(summary, groups),
    )
