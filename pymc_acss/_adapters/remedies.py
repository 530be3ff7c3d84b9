"""A change to a model, as data. Each adapter says it in its own library's terms."""

from dataclasses import dataclass
from enum import Enum, auto


class Change(Enum):
    LAW = auto()  # another likelihood
    COLUMN = auto()
    CURVE = auto()
    PRODUCT = auto()
    GROUPS = auto()
    SLOPES = auto()
    SCALE = auto()  # a spread that follows a column
    DEPENDENCE = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Remedy:
    words: str  # in PyMC's terms
    change: Change = Change.OTHER
    columns: tuple[str, ...] = ()  # those that the change is about, by the user's names
