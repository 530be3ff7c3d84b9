"""Edits to the text of a formula, which keep the rest as the user wrote it.

A parsed formula cannot be written out again: its names lose their brackets and backquotes.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[^\W\d][\w.]*|\d[\d.]*|\S""")
_DEPTHS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_LITERALS = ("True", "False", "None")
_SMOOTH = ("bs", "poly", "scale", "center", "standardize", "np.log", "np.sqrt", "np.square")


class Factor(NamedTuple):
    """A column or a call, and where it stands in the right side of a formula."""

    text: str
    start: int
    columns: frozenset[str]

    @property
    def is_smooth(self) -> bool:
        """Whether it is a line or a curve, which a spline can stand in for."""
        head = tokens(self.text)[0]
        is_power = head in ("I", "{") and "**" in self.text
        return head == self.text or head in _SMOOTH or is_power


def quoted_name(column: str) -> str:
    is_plain = column[0].isalpha() and column.replace(".", "_").isidentifier()
    return column if is_plain and column.isascii() and column not in _LITERALS else f"`{column}`"


def tokens(text: str) -> list[str]:
    return _TOKEN.findall(text)


def _parsed(text: str) -> list:
    from formulae import model_description

    return model_description(text).terms


def term_names(side: str) -> list[str]:
    """As Bambi names the terms of a right side, and as `priors` must."""
    return [term.name for term in _parsed(side)]


def term_set(side: str) -> set[frozenset[str]]:
    """The terms, with the order of a product's factors ignored."""
    return {frozenset(name.split(":")) for name in term_names(side)}


def columns_in(side: str) -> frozenset[str]:
    return frozenset(name for term in _parsed(side) for name in term.var_names if name)


def _split(text: str, at: str) -> list[str]:
    """At each such token that is in no brackets."""
    pieces = []
    start = 0
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += _DEPTHS.get(token[0], 0)
        if token[0] == at and not depth:
            pieces.append(text[start : token.start()].strip())
            start = token.end()
    return [*pieces, text[start:].strip()]


def sides(formula: str) -> tuple[str, str]:
    left, right = _split(formula, "~")
    return left, right


def summands(side: str) -> list[str]:
    return _split(side, "+")


def with_term(side: str, term: str) -> str:
    return term if side == "1" else f"{side} + {term}"


def with_intercept(side: str) -> str:
    kept = [re.sub(r"\s*-\s*1$", "", part) for part in summands(side) if part != "0"]
    return " + ".join(filter(None, kept)) or "1"


def _closing(found: list[re.Match[str]], opening: int) -> int:
    depth = 0
    for place in range(opening, len(found)):
        depth += _DEPTHS.get(found[place][0], 0)
        if not depth:
            break
    return place


def factors(side: str) -> Iterator[Factor]:
    """Those of the common terms."""
    found = list(_TOKEN.finditer(side))
    place = 0
    while place < len(found):
        first = found[place]
        is_name = first[0][0].isalpha() or first[0][0] == "`"
        is_call = is_name and side[first.end() :].lstrip().startswith("(")
        if first[0] == "(":
            last = _closing(found, place)
            if len(_split(side[first.end() : found[last].start()], "|")) > 1:
                place = last
        elif is_name or first[0] == "{":
            if is_call or not is_name:
                place = _closing(found, place + is_call)
            text = side[first.start() : found[place].end()]
            yield Factor(text, first.start(), columns_in(text))
        place += 1


def factors_of(side: str, column: str) -> list[Factor]:
    """Those that are made from this column alone, other than offsets."""
    own = [factor for factor in factors(side) if factor.columns == {column}]
    return [factor for factor in own if tokens(factor.text)[0] != "offset"]


def with_curve(side: str, column: str, curve: str) -> str:
    """With one curve in place of every line and curve in the column, in products too."""
    replaced = [factor for factor in factors_of(side, column) if factor.is_smooth]
    if not replaced:
        return with_term(side, curve)
    for factor in reversed(replaced):
        side = side[: factor.start] + curve + side[factor.start + len(factor.text) :]
    return " + ".join(dict.fromkeys(summands(side)))


def with_slope(side: str, slope: str, groups: str) -> tuple[str, str]:
    """The side with a slope for each group, and the term that holds it."""
    parts = summands(side)
    intercepts = tokens(f"(1 | {groups})")
    for place, part in enumerate(parts):
        if tokens(part) == intercepts:
            parts[place] = f"({slope} | {groups})"
            return " + ".join(parts), parts[place]
    term = f"(0 + {slope} | {groups})"
    return with_term(side, term), term
