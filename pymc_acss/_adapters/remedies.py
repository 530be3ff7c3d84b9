"""A change to a model, as data. Each adapter says it in its own library's terms."""

import json
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Change(Enum):
    """Each says what `Remedy.columns` holds."""

    LAW = "another likelihood; no columns"
    COLUMN = "a term for one column"
    CURVE = "a curve in one column"
    PRODUCT = "the product of two columns"
    GROUPS = "an effect for each level of the first column, and a slope of any second one"
    SLOPES = "a slope of one column for each member of the latent variable"
    SCALE = "a spread that follows the columns, or else the members of the latent variable"
    THRESHOLDS = "an effect of one column for each threshold of ordered categories"
    MIXTURE = "two components; no columns"
    DEPENDENCE = "a process along the rows, or along the first column, within any second one"
    FIELD = "a smooth surface over two columns"
    EFFECTS_LAW = "another law for the latent variable; no columns"
    GROUP_MEAN = "the mean of one column within each member of the latent variable"
    OTHER = "nothing that code can be written for"


class Form(Enum):
    """How a term follows its column."""

    LINE = auto()
    LOG = auto()
    SQUARE = auto()
    SPLINE = auto()
    LEVELS = auto()


@dataclass(frozen=True)
class Remedy:
    """What to change.

    Attributes
    ----------
    words
        The advice in PyMC's terms.
    columns
        Those that the change is about, by the user's names.
    laws
        The names of PyMC's distributions that would suit, the best first.
    form, df
        The form of a new term, and for a spline its number of coefficients.
    latent
        The name of the latent variable that the change is about.
    is_of_zeros
        Whether it is to the chance of a zero, in a hurdle or zero-inflated model.
    names_columns
        False if one of `columns` is only a column of the design matrix, with no name of the user's.
    """

    words: str
    change: Change = Change.OTHER
    columns: tuple[str, ...] = ()
    laws: tuple[str, ...] = ()
    form: Form = Form.LINE
    df: int = 0
    latent: str = ""
    is_of_zeros: bool = False
    names_columns: bool = True


class Advice(NamedTuple):
    """A remedy in one library's terms. `code` is empty if the library has no such model."""

    words: str
    code: str = ""


class LatentName(NamedTuple):
    """What a library's users call a latent variable, and the groups that it has a value for."""

    term: str
    groups: str


def literal(text: str) -> str:
    """Code for a user's text."""
    return json.dumps(text, ensure_ascii=False) if text.isprintable() else repr(text)
