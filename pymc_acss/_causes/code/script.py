"""Lines of PyMC in the making, with the user's tensors spelt in the user's names."""

import keyword
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_acss._adapters.remedies import literal
from pymc_acss._base import Array, Tensor
from pymc_acss._compat import AdvancedSubtensor1
from pymc_acss._graph.kinds import is_a, rule_for
from pymc_acss._variables.frame import Column
from pymc_acss._variables.laws import bare

_RESERVED = ("pm", "np", "pd", "data", "model")
_LONGEST = 160  # in characters: a longer expression is named, and not spelt
_DEEPEST = 40
_MOST_LITERALS = 4

# How tightly each kind of expression binds.
SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)
_OPERATORS = {
    ps.Add: ("+", SUM),
    ps.Sub: ("-", SUM),
    ps.Mul: ("*", PRODUCT),
    ps.TrueDiv: ("/", PRODUCT),
    ps.Pow: ("**", POWER),
}
_FUNCTIONS = {
    ps.Exp: "exp",
    ps.Log: "log",
    ps.Sigmoid: "sigmoid",
    ps.Softplus: "log1pexp",
    ps.Sqrt: "sqrt",
    ps.Sqr: "sqr",
    ps.Abs: "abs",
    ps.Sign: "sgn",
    ps.Erf: "erf",
    ps.Erfc: "erfc",
    ps.Tanh: "tanh",
    ps.Sin: "sin",
    ps.Cos: "cos",
}


class Text(NamedTuple):
    """An expression. `function` and `argument` are the parts of a call or a negation."""

    code: str
    binds: int = ATOM
    function: str = ""
    argument: "Text | None" = None

    def within(self, binds: int) -> str:
        return self.code if self.binds >= binds else f"({self.code})"


class _UnspeltError(Exception):
    pass


def applied(function: str, argument: Text) -> Text:
    return Text(f"pm.math.{function}({argument.code})", ATOM, function, argument)


def negated(text: Text) -> Text:
    if text.function == "-" and text.argument:
        return text.argument
    return Text(f"-{text.within(POWER)}", SIGNED, "-", text)


def divided(top: Text, bottom: Text) -> Text:
    """With an exponential brought out from under the line."""
    if bottom.function != "exp" or bottom.argument is None:
        return joined(top, "/", bottom)
    inverse = applied("exp", negated(bottom.argument))
    return inverse if top.code == "1" else joined(top, "*", inverse)


def joined(left: Text, symbol: str, right: Text) -> Text:
    binds = PRODUCT if symbol == "@" else dict(_OPERATORS.values())[symbol]
    # Sums may be regrouped, and so need no brackets on the right.
    tighter = binds + (symbol != "+")
    return Text(f"{left.within(binds + (symbol == '**'))} {symbol} {right.within(tighter)}", binds)


def _is_name(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


class Script:
    """`named` are the names of the model's variables, and `columns` those of the user's frame."""

    def __init__(self, named: Collection[str], columns: list[Column]) -> None:
        self.lines: list[str] = []
        self._named = named
        self._columns = columns
        self._taken = {*named, *_RESERVED}
        self._known: dict[object, Text] = {}

    def fresh(self, wish: str) -> str:
        """A name for Python and for PyMC that is not in use."""
        name = re.sub(r"\W+", "_", wish, flags=re.ASCII).strip("_")
        name = name if _is_name(name) else f"x_{name}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def assign(self, wish: str, code: str) -> Text:
        name = self.fresh(wish)
        self.lines.append(f"{name} = {code}")
        return Text(name)

    def prior(self, wish: str, law: str, arguments: str) -> Text:
        name = self.fresh(wish)
        self.lines.append(f'{name} = pm.{law}("{name}", {arguments})')
        return Text(name)

    def comment(self, text: str) -> None:
        self.lines.append(f"# {text if text.isprintable() else ascii(text)}")

    def stand_in(self, wish: str, meaning: str) -> Text:
        """A name for something that the model does not name, with a comment that says what."""
        name = self.fresh(wish)
        self.comment(f"{name}: {meaning}")
        return Text(name)

    def variable(self, name: str) -> Text:
        return Text(name if _is_name(name) and name not in _RESERVED else f"model[{literal(name)}]")

    def column(self, name: str, as_codes: bool = False) -> Text:
        """One of the frame's columns, one of the model's arrays, or a column of its design."""
        if (name, as_codes) not in self._known:
            self._known[name, as_codes] = self._column(name, as_codes)
        return self._known[name, as_codes]

    def _column(self, name: str, as_codes: bool) -> Text:
        column = next((column for column in self._columns if column.name == name), None)
        values = f"data[{literal(name)}]"
        if column is None and name in self._named:
            return self.assign(f"{name}_values", f"{self.variable(name).code}.eval()")
        if column is None:
            return self.stand_in("x", name)
        if as_codes or column.levels is not None:
            code = f"pd.factorize(pd.Series({values}), use_na_sentinel=False)[0]"
            return self.assign(f"{name}_index", code)
        if column.is_date:
            return self.assign(name, f'np.asarray({values}, "datetime64[s]").astype(float) / 86400')
        if np.isnan(column.values).any():
            median = np.nanmedian(column.values)
            self.comment(f"The missing values of {name} are set to its median.")
            return self.assign(name, f"np.nan_to_num(np.asarray({values}, float), nan={median:g})")
        return self.assign(name, f"np.asarray({values}, float)")

    def tensor(self, value: Tensor, wish: str, meaning: str) -> Text:
        """The tensor spelt out, or else a stand-in for it."""
        value = bare(value)
        is_array = isinstance(value, Constant) and value.data.size > _MOST_LITERALS
        if is_array and not any(np.array_equal(c.values, value.data) for c in self._columns):
            return self.stand_in(wish, meaning)
        lines = len(self.lines)
        taken = set(self._taken)
        known = dict(self._known)
        try:
            return self._spelt(value, _DEEPEST)
        except _UnspeltError:
            pass
        del self.lines[lines:]
        self._taken = taken
        self._known = known
        return self.stand_in(wish, meaning)

    def _array(self, values: Array) -> Text:
        if values.size == 1:
            number = values.item()
            code = repr(number).replace("inf", "np.inf")
            return Text(code, SIGNED if number < 0 else ATOM)
        if values.size <= _MOST_LITERALS and np.isfinite(values).all():
            return Text(f"np.array({values.tolist()})")
        is_whole = values.dtype.kind in "iub"
        for column in self._columns:
            if column.levels is None and np.array_equal(column.values, values):
                if not is_whole:
                    return self.column(column.name)
                return self.assign(column.name, f"np.asarray(data[{literal(column.name)}], int)")
        wish = "X" if values.ndim > 1 else "index" if is_whole else "x"
        first = ", ".join(f"{number:.3g}" for number in values.flat[:_MOST_LITERALS])
        return self.stand_in(wish, f"your array of shape {values.shape} that starts {first}")

    def _spelt(self, value: Tensor, depth: int) -> Text:
        text = self._of_any_length(value, depth)
        if len(text.code) > _LONGEST:
            raise _UnspeltError
        return text

    def _of_any_length(self, value: Tensor, depth: int) -> Text:
        value = bare(value)
        if value.name in self._named:
            return self.variable(value.name)
        if isinstance(value, Constant) and isinstance(value.data, np.ndarray | np.generic):
            key = (value.data.shape, value.data.tobytes())
            if key not in self._known:
                self._known[key] = self._array(np.asarray(value.data))
            return self._known[key]
        if value.owner is None or not depth:
            raise _UnspeltError
        if isinstance(value.owner.op, DimShuffle):
            return self._shuffled(value, depth)
        parts = [self._spelt(one, depth - 1) for one in value.owner.inputs]
        return _operation(value.owner.op, parts)

    def _shuffled(self, value: Tensor, depth: int) -> Text:
        inner = value.owner.inputs[0]
        op = inner.owner.op if inner.owner else None
        is_product = isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot)
        if is_product and inner.ndim == 2 and value.ndim == 1:
            # PyTensor makes a matrix of the vector first, and a vector of the result.
            sides = [_as_given(side) for side in inner.owner.inputs]
            left, right = (self._spelt(side, depth - 1) for side in sides)
            return joined(left, "@", right)
        order = list(value.owner.op.new_order)
        if [axis for axis in order if axis != "x"] != list(range(inner.ndim)):
            raise _UnspeltError
        index = ", ".join("None" if axis == "x" else ":" for axis in order)
        return Text(f"{self._spelt(inner, depth - 1).within(ATOM)}[{index}]")


def _operation(op: object, parts: list[Text]) -> Text:
    """An op, applied to inputs that are spelt already."""
    function = rule_for(op, _FUNCTIONS)
    if function:
        return applied(function, parts[0])
    operator = rule_for(op, _OPERATORS)
    if operator:
        text, *rest = parts
        for part in rest:
            text = joined(text, operator[0], part)
        return text
    if is_a(op, ps.Neg):
        return negated(parts[0])
    if is_a(op, ps.Reciprocal):
        return joined(Text("1"), "/", parts[0])
    if isinstance(op, Subtensor | AdvancedSubtensor | AdvancedSubtensor1):
        return _indexed(op, parts)
    raise _UnspeltError


def _as_given(side: Tensor) -> Tensor:
    is_widened = side.owner is not None and isinstance(side.owner.op, DimShuffle) and not side.name
    return side.owner.inputs[0] if is_widened and side.owner.inputs[0].ndim == 1 else side


def _indexed(op: object, parts: list[Text]) -> Text:
    whole, *rest = parts
    given = iter(part.code for part in rest)
    entries = []
    for entry in getattr(op, "idx_list", None) or rest:
        if isinstance(entry, slice):
            ends = ["" if end is None else next(given) for end in (entry.start, entry.stop)]
            entries.append(":".join(ends if entry.step is None else [*ends, next(given)]))
        else:
            entries.append(next(given))
    return Text(f"{whole.within(ATOM)}[{', '.join(entries)}]")
