"""What the plots of a check show, gathered from the copies as they pass."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import Evidence, in_words
from pymc_acss._causes.words import Finding
from pymc_acss._design.frame import Column
from pymc_acss.stats._catalogue import is_binary, is_counts
from pymc_acss.stats._categories import by_rarity, is_nominal
from pymc_acss.stats._covariates import pairs_of, products
from pymc_acss.stats._effects import effects_of
from pymc_acss.stats._fit import Fit, Sample

_QUANTILES, _DOTS = 200, 1500
_MOST_FOR_QQ, _MOST_KEPT, _KEPT_VALUES = 1000, 200, 2 * 10**6


@dataclass(frozen=True, eq=False)
class View:
    """One panel: the data's curve, a band from the copies, and any single values behind them."""

    kind: str
    title: str
    labels: tuple[str, str]  # of the axes
    curves: Array  # four rows: the places, the data, and the band's two edges
    dots: Array = field(default_factory=lambda: np.zeros((3, 0)))  # place, value, and series
    series: tuple[str, ...] = ()
    ticks: tuple[str, ...] = ()
    is_date: bool = False
    note: str = ""  # the label of the farthest value


def simultaneous_band(curves: Array, level: float = 0.95) -> tuple[Array, Array]:
    """The envelope of the least extreme curves, by their ranks from the worst to the best."""
    ranks = curves.argsort(axis=0).argsort(axis=0)
    depths = np.sort(np.minimum(ranks, len(curves) - 1 - ranks), axis=1)
    order = np.lexsort(depths[:, :50].T[::-1])
    inner = curves[order[int((1 - level) * len(curves)) :]]
    return inner.min(axis=0), inner.max(axis=0)


def _banded(places: Array, curves: Array) -> Array:
    """Row 0 of `curves` is the data's. The band holds about 95% of the others at each place."""
    others = curves[1:] if len(curves) > 1 else curves
    mean, reach = others.mean(axis=0), 2 * others.std(axis=0)
    return np.array([places, curves[0], mean - reach, mean + reach])


def _places(count: int) -> Array:
    """Ranks that lie evenly on a QQ plot."""
    ends = scipy.special.ndtri(np.array([0.5, count - 0.5]) / count)
    ranks = scipy.special.ndtr(np.linspace(ends[0], ends[1], _QUANTILES)) * count - 0.5
    return np.unique(ranks.round().astype(int)) if count > _QUANTILES else np.arange(count)


def qq_view(
    kind: str, title: str, label: str, ordered: Array, levels: Array, note: str = ""
) -> View:
    curves = np.array([scipy.special.ndtri(levels), ordered[0], *simultaneous_band(ordered)])
    return View(kind, title, ("normal quantile", label), curves, note=note)


def _bin_means(along: Array, values: Array, count: int) -> tuple[Array, Array]:
    """In bins with equal numbers of rows, or at each level if there are few."""
    along = np.broadcast_to(along, values.shape)
    levels = np.unique(along[0])
    edges = (
        levels[1:]
        if len(levels) <= count
        else np.unique(np.quantile(along[0], np.arange(1, count) / count))
    )
    means = []
    for own, row in ((along[0], along[0]), *zip(along, values, strict=True)):
        bins = edges.searchsorted(own, "right")
        sizes = np.bincount(bins, minlength=len(edges) + 1)
        means.append(np.bincount(bins, row, len(sizes)) / np.where(sizes, sizes, np.nan))
    table = np.array(means)[:, ~np.isnan(means[0])]
    return table[0], np.where(np.isnan(table[1:]), np.nanmean(table[1:], axis=0), table[1:])


class Recorder:
    """Keeps a bounded number of data sets, and a few numbers for each of the rest."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._n = fit, fit.likelihood.size
        self._most = int(np.clip(_KEPT_VALUES // self._n, 12, _MOST_KEPT))
        self._kept: dict[int, tuple[Array, ...]] = {}
        self._ordered: dict[int, list[Array]] = {}
        self._bins, self._ranks = int(np.clip(np.sqrt(self._n) / 1.5, 4, 25)), _places(self._n)

    def __call__(self, sample: Sample) -> None:
        numbers = sample._numbers
        if numbers.min() >= _MOST_FOR_QQ:
            return
        seen = by_rarity(sample) if is_nominal(self._fit) else sample
        ordered = [seen._ordered[:, self._ranks]]
        for effects in (e for e in effects_of(self._fit).values() if e.continuous):
            values = np.sort(effects(sample).reshape(len(numbers), -1), axis=1)
            ordered.append(values[:, _places(values.shape[1])])
        for row, number in enumerate(numbers.tolist()):
            if number < _MOST_FOR_QQ:
                self._ordered[number] = [part[row] for part in ordered]
            if number < self._most:
                fitted = (
                    seen.fitted[row].astype(np.float32) if seen.fitted.ndim > 1 else seen.fitted
                )
                self._kept[number] = (
                    seen.residuals[row].astype(np.float32),
                    sample._x[row].astype(np.float32),
                    fitted,
                )

    def _stacked(self, part: int) -> Array:
        rows = [self._kept[number][part] for number in sorted(self._kept)]
        return rows[0] if rows[0] is rows[-1] and len(rows) > 1 else np.array(rows)

    def qq(self, note: str) -> View:
        ordered = np.array([self._ordered[number][0] for number in sorted(self._ordered)])
        return qq_view(
            "qq", "QQ plot", "quantile residual", ordered, (self._ranks + 0.5) / self._n, note
        )

    def effects(self, sample: Sample) -> list[View]:
        found, chosen = [], {k: e for k, e in effects_of(self._fit).items() if e.continuous}
        for part, (name, effects) in enumerate(chosen.items(), 1):
            ordered = np.array([self._ordered[number][part] for number in sorted(self._ordered)])
            count, note = effects(sample).size, in_words(effects.farthest(sample)[0])
            found.append(
                qq_view(
                    "effects",
                    name,
                    "standardised mode",
                    ordered,
                    (_places(count) + 0.5) / count,
                    note,
                )
            )
        return found

    def along(self, kind: str, column: Column | None, span: slice, of_sizes: bool = False) -> View:
        """Against a column, or else the fitted values, or else the order of the rows."""
        residuals, ticks = self._stacked(0)[:, span], ()
        residuals = np.abs(residuals) if of_sizes else residuals
        bins, label = (
            self._bins,
            column.name if column else "fitted value" if kind == "fitted" else "row",
        )
        if column is None:
            places = (
                self._stacked(2)[..., span] if kind == "fitted" else np.arange(residuals.shape[1])
            )
        elif column.levels is None:
            places = column.filled
        else:  # from the lowest group to the highest
            order = np.argsort(
                np.bincount(column.values, residuals[0]) / np.bincount(column.values)
            )
            places, bins = np.argsort(order)[column.values], len(order)
            ticks = tuple(in_words(column.levels[code]) for code in order) if bins <= 15 else ()  # type: ignore[assignment]
            if bins > 15:  # a sorted curve would leave any band, so sort each copy too
                sizes = np.bincount(column.values)
                means = np.sort(
                    [np.bincount(column.values, row) / np.sqrt(sizes) for row in residuals]
                )
                return View(
                    kind,
                    f"Groups of {label}",
                    ("groups, in order", "mean residual × √rows"),
                    _banded(np.arange(bins), means)[:, _places(bins)],
                )
        own, first = np.broadcast_to(places, residuals.shape)[0], residuals[0]
        shown = np.union1d(
            np.random.default_rng(0).permutation(len(own))[:_DOTS], np.argsort(-np.abs(first))[:10]
        )
        variables = self._fit.likelihood.variables if span == slice(None) else []
        series = np.searchsorted([v.span.stop for v in variables], shown, "right")
        return View(
            kind,
            "Spread" if of_sizes else "Residuals",
            (label, "absolute residual" if of_sizes else "quantile residual"),
            _banded(*_bin_means(places, residuals, bins)),
            np.array([own[shown], first[shown], series]),
            tuple(v.name for v in variables) if len(variables) > 1 else (),
            ticks,
            bool(column and column.is_date),
        )

    def of_frequencies(self) -> list[View]:
        """A rootogram for counts, or a calibration curve for binary data."""
        pilot, x = self._fit.pilot, self._stacked(1)
        if is_binary(pilot) and self._fit.means_differ:
            curves = _banded(*_bin_means(self._stacked(2), x, self._bins)).clip(0, 1)
            return [
                View("calibration", "Calibration", ("fitted probability", "share of ones"), curves)
            ]
        if not is_counts(pilot):
            return []
        tops = np.quantile(x, 0.998, axis=1)
        low, high = float(x.min()), float(max(tops[0], min(np.median(tops), 3 * tops[0] + 10)))
        width = np.ceil((high - low + 1) / 40)
        count = int((high - low) // width) + 1
        roots = np.sqrt(
            [np.histogram(row, low - 0.5 + width * np.arange(count + 1.0))[0] for row in x]
        )
        curves = _banded(low + width * np.arange(count) + (width - 1) / 2, roots)
        curves[2] = curves[2].clip(0)
        return [View("rootogram", "Rootogram", ("count", "√ frequency"), curves)]


def views_of(
    recorder: Recorder, evidence: Evidence, findings: tuple[Finding, ...]
) -> tuple[View, ...]:
    """Those that show the findings come before the sixth."""
    fit, covariates, whole = evidence.fit, evidence.covariates, slice(None)
    spans, along = {v.name: v.span for v in fit.likelihood.variables}, []
    given = [t.statistic._column for t in evidence.tested if t.statistic._column]
    for finding in (f for f in findings if f.variable in spans):
        span, name = spans[finding.variable], finding.where.partition(" × ")[0]
        groups = finding.cause == "omitted groups"
        known = [*covariates.used.get(finding.variable, []), *given, *covariates.own]
        size, of_sizes = span.stop - span.start, finding.cause == "unequal variance"
        column = next((c for c in known if c.name == name and len(c.values) == size), None)
        if column is not None and finding.cause == "interaction":
            pairs = [
                p
                for p in pairs_of(covariates.own)
                if " × ".join(c.name for c in p) == finding.where
            ]
            column = Column(f"{finding.where}, standardised", products(pairs[:1])[:, 0])
        if column is not None:
            along.append(
                recorder.along(
                    "covariate", column.as_groups() if groups else column, span, of_sizes
                )
            )
        elif of_sizes and not finding.where:
            along.append(recorder.along("fitted", None, span, of_sizes))
        elif finding.cause in ("autocorrelation", "row order") and fit.means_differ:
            along.append(recorder.along("covariate", None, span))
    if not any(view.kind == "covariate" for view in along):
        curved = next((c for c in covariates.own if len(np.unique(c.values[:500])) > 2), None)
        along.append(recorder.along("covariate", curved, whole))
    outliers = [f.where for f in findings if f.cause == "outliers"]
    effects = recorder.effects(evidence.sample)
    effects.sort(key=lambda view: view.title not in {f.variable for f in findings})
    first = [recorder.qq(outliers[0] if outliers else "")]
    first += [recorder.along("fitted", None, whole)] * fit.means_differ
    return (*first, *along[:1], *recorder.of_frequencies(), *effects[:1], *along[1:], *effects[1:])
