"""The impact in one sentence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_acss._causes.finding import number
from pymc_acss._impact.impact import Row

_TOO_NARROW = 1.2  # a 95% interval that is this much too narrow covers 90%
_TOO_WIDE = 1.3
_MOVES = 0.5  # in sds, the larger of the two
_MOST_NAMED = 2
_MANY = 20  # rows that change; among more, intercepts are not told apart
_MOST_DIGITS = 12


@dataclass(frozen=True)
class Context:
    """What the figures alone do not say.

    Attributes
    ----------
    adjusts_for
        The columns that the model lacks, and that the shifts bring in.
    mends
        Whether they also bring in other terms.
    rescales
        Whether the link is one under which any new term changes what a coefficient means.
    covariate_of
        Gives the name of the column that a row multiplies, or None. An intercept's is "", and
        intercepts are named only if nothing else is.
    suffers
        Gives a clause on predictions, or "".
    """

    adjusts_for: tuple[str, ...] = ()
    mends: bool = False
    rescales: bool = False
    covariate_of: Callable[[Row], str | None] = lambda row: None
    suffers: Callable[[], str] = lambda: ""


def listed(labels: list[str], most: int = _MOST_NAMED) -> str:
    named = labels if len(labels) <= most + 1 else [*labels[:most], f"{len(labels) - most} more"]
    return named[0] if len(named) == 1 else f"{', '.join(named[:-1])} and {named[-1]}"


def _worst(
    rows: list[Row], size: Callable[[Row], float], least: float, context: Context
) -> list[Row]:
    found = sorted((row for row in rows if row.sd > 0 and size(row) >= least), key=size)[::-1]
    if len(found) > _MANY:
        return found
    return [row for row in found if context.covariate_of(row) != ""] or found


def _from_to(row: Row) -> str:
    """With two digits of the move."""
    ends = (row.mean, row.mean + row.shift)
    needed = 2 + np.floor(np.log10(max(map(abs, ends)))) - np.floor(np.log10(abs(row.shift)))
    digits = int(np.clip(needed, 2, _MOST_DIGITS))
    before, after = (f"{float(f'{end:.{digits}g}'):,.{_MOST_DIGITS}g}" for end in ends)
    return f"{row.label} from {before} to {after}"


def _more(count: int) -> str:
    return f" ({count} more in `impact`)" if count > 0 else ""


def _of_moves(moved: list[Row], context: Context) -> str:
    changes = [f"adjusting for {listed(list(context.adjusts_for))}"] if context.adjusts_for else []
    if context.mends:
        changes.append("adding the other terms" if changes else "adding what the mean lacks")
    moves = " and ".join(map(_from_to, moved[:_MOST_NAMED]))
    text = f"{' and '.join(changes)} would move {moves}{_more(len(moved) - _MOST_NAMED)}"
    if context.adjusts_for:
        covariates = (context.covariate_of(row) for row in moved[:_MOST_NAMED])
        causes = ["another covariate" if name is None else name for name in covariates]
        causes = list(dict.fromkeys(filter(None, causes)))
        what = context.adjusts_for[0] if len(context.adjusts_for) == 1 else "the column"
        who = " or ".join([", ".join(causes), "the response"] if causes else ["the response"])
        text += f", but do not adjust if {who} causes {what}"
    if context.rescales:
        text += "; under this link, new terms also change the meaning of each coefficient"
    return text


def _of_widths(rows: list[Row], ratio: Callable[[Row], float], way: str) -> str:
    first, *others = rows[:_MOST_NAMED]
    text = f"the interval of {first.label} is {number(ratio(first))} times too {way}"
    for row in others:
        text += f", and that of {row.label} {number(ratio(row))} times"
    return text + _more(len(rows) - _MOST_NAMED)


def _of_no_change(rows: list[Row], unknown: list[str], suffers: str) -> str:
    """The sentence where no estimate is known to change, with any clause on predictions."""
    clause = f"; {suffers}" if suffers else ""
    if not rows:
        return f"There is no estimate in `impact`{clause}."
    if unknown:
        which = listed(unknown) if len(unknown) < len(rows) else "the estimates"
        return f"Whether it matters for {which} is not known{clause}."
    return f"No estimate in `impact` changes much{clause or ', but predictions may'}."


def sentence(rows: list[Row], context: Context) -> str:
    def distance(row: Row) -> float:
        return abs(row.shift) / np.fmax(row.sd, row.robust_sd)

    def narrowness(row: Row) -> float:
        return row.robust_sd / row.sd

    def width(row: Row) -> float:
        return row.sd / row.robust_sd

    moved = _worst(rows, distance, _MOVES, context)
    narrow = _worst(rows, narrowness, _TOO_NARROW, context)
    wide = _worst(rows, width, _TOO_WIDE, context)
    unknown = [row.label for row in rows if np.isnan([row.robust_sd, row.shift]).any()]
    clauses = [_of_widths(narrow, narrowness, "narrow")] if narrow else []
    if wide and not (narrow or moved):
        clauses.append(_of_widths(wide, width, "wide"))
    if moved:
        clauses.append(_of_moves(moved, context))
    if clauses:
        rest = f"; for {listed(unknown)} it is not all known" if unknown else ""
        return f"It matters: {'; '.join(clauses)}{rest}."
    return _of_no_change(rows, unknown, context.suffers())
