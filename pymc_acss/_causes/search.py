"""The extension that gains most for its size, and then what is left."""

from collections import Counter
from dataclasses import replace

from pymc_acss._causes.cause import Extension, Found
from pymc_acss._causes.working import Working

_FITTED_OF_A_CAUSE = 2  # the rest are ruled out by their promise
_TAMED = 5  # in sds: an outlier must not decide which extensions look promising
# The working model is only roughly right, so a gross fault leaves traces. A later finding must
# gain this much, plus this share of the first's gain, and its statistic must be this extreme.
_LEAST_LATER = 4.0
_SHARE_LATER = 0.08
_LEVEL_LATER = 0.04
# Structure is named before a catch-all if it has this share of the gain, and adds this much to it.
_SHARE_OF_CATCH_ALL = 0.4
_BEYOND_CATCH_ALL = 3.5


def _open_now(model: Working, extensions: list[Extension]) -> list[Extension]:
    """Without a scale of its own, a model is overdispersed before it is skewed."""
    if model.scale_columns.size or not any(e.cause.frees_scale for e in extensions):
        return extensions
    return [extension for extension in extensions if not extension.cause.needs_scale]


def _tried(model: Working, extensions: list[Extension], is_first: bool) -> list[Found]:
    """The most promising extensions of each cause, fitted, with the best first."""
    residuals = model.residuals.clip(-_TAMED, _TAMED) * model.kept
    counts: Counter[str] = Counter()
    tried = []
    for extension in sorted(extensions, key=lambda e: -e.cause.promise(model, e, residuals)):
        counts[extension.cause.name] += 1
        if counts[extension.cause.name] > _FITTED_OF_A_CAUSE:
            continue
        found = extension.cause.fit(model, extension)
        if found is not None and is_first and extension.surprise:
            found = replace(found, gain=max(found.gain, extension.surprise))
        if found is not None:
            tried.append(found)
    return sorted(tried, key=lambda found: -found.net)


def _structure_behind(top: Found, tried: list[Found]) -> Found:
    """In place of a catch-all, a change in the mean that explains much of the same."""
    for found in tried:
        if found.extension.mean is not None and found.gain > _SHARE_OF_CATCH_ALL * top.gain:
            both = top.after.extended(found.extension.mean).fitted()
            if both.logp - top.after.logp - found.extension.charge > _BEYOND_CATCH_ALL:
                return replace(found, gain=top.gain)
    return top


def _named_first(top: Found, tried: list[Found]) -> Found:
    """In place of dependence, say, a curve or groups that make neighbouring rows alike."""
    for found in tried:
        if found.net > 0 and found.extension.cause.comes_before(found, top):
            return replace(found, gain=found.gain + top.net - found.net)
    return _structure_behind(top, tried) if top.extension.cause.is_catch_all else top


def _may_follow(extension: Extension, taken: Extension) -> bool:
    if extension.pvalue > _LEVEL_LATER or extension.cause.name in taken.cause.covers:
        return False
    is_another_term = extension.mean is not None and extension.where != taken.where
    return extension.cause.name != taken.cause.name or is_another_term


def search(model: Working, extensions: list[Extension], most: int) -> list[Found]:
    """Up to `most` extensions, each the best one given those before it."""
    chosen: list[Found] = []
    if extensions:
        model = model.fitted()
    while len(chosen) < most:
        tried = _tried(model, _open_now(model, extensions), is_first=not chosen)
        least = _LEAST_LATER + _SHARE_LATER * chosen[0].gain if chosen else 0.0
        if not tried or not tried[0].net > least:
            break
        top = _named_first(tried[0], tried)
        chosen.append(top)
        taken = top.extension
        model = top.after
        if taken.afterwards is not None:
            model = top.before.extended(taken.afterwards).fitted()
        extensions = [extension for extension in extensions if _may_follow(extension, taken)]
    return chosen
