"""Checks on users' arguments, and the random streams that follow from their seed.

Each error names the argument and what it must be.
"""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_acss._base import Rng, Seed, quoted

_NAMED_PENALTIES = ("auto", "prior", "weak")
_SEED_LIMIT = 2**63  # so that a seed fits an int64


def check_count(name: str, value: Any, optional: bool = False) -> None:
    """A whole number from 1 up, or None if that is `optional`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """A number strictly between the two ends."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        wanted = "positive and finite" if high == np.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {wanted}, not {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {quoted(choices)}, not {value!r}.")


def check_estimator(noise: Any, sigma: Any, penalty: Any) -> None:
    """The options of the perturbed estimate."""
    if noise is not None and sigma is not None:
        raise ValueError("noise and sigma both set the size of the perturbation. Pass only one.")
    for name, value in (("noise", noise), ("sigma", sigma)):
        if value is not None:
            check_between(name, value, 0, np.inf)
    if not (penalty is None or callable(penalty) or str(penalty) in _NAMED_PENALTIES):
        raise ValueError(
            f"penalty must be 'auto', 'prior', 'weak', None or a function, not {penalty!r}."
        )


def entropy(random_seed: Seed) -> int:
    """One number from which all the randomness of a call follows."""
    if not (random_seed is None or isinstance(random_seed, numbers.Integral | np.random.Generator)):
        raise TypeError(f"random_seed must be an int or a numpy Generator, not {random_seed!r}.")
    if isinstance(random_seed, numbers.Integral) and int(random_seed) < 0:
        raise ValueError(f"random_seed must not be negative, not {random_seed}.")
    return int(np.random.default_rng(random_seed).integers(_SEED_LIMIT))


def stream(seed: int, purpose: str, index: int = 0) -> Rng:
    """A generator of its own for each purpose, so that no stage shifts another's draws."""
    key = (*purpose.encode(), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
