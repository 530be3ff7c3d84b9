"""A finding as users see it, and the words that findings share."""

from dataclasses import dataclass

from pytensor.tensor.random import basic as laws

from pymc_acss._variables.observed import Observed

_TWO_DIGITS_BELOW = 100
_NEAR_ONE = 0.2
LEAST_FACTOR = 1.01  # a ratio below this would be printed as 1
_LAWS = {
    laws.PoissonRV: "Poisson",
    laws.NegBinomialRV: "negative binomial",
    laws.BinomialRV: "binomial",
    laws.BernoulliRV: "Bernoulli",
    laws.NormalRV: "normal",
    laws.ExponentialRV: "exponential",
}


@dataclass(frozen=True)
class Finding:
    """A row of `CheckResult.findings`."""

    cause: str
    variable: str
    where: str
    size: float
    pvalue: float
    advice: str
    code: str = ""


def number(value: float) -> str:
    """With two significant digits, or whole if it is large."""
    rounded = float(f"{value:.2g}") if abs(value) < _TWO_DIGITS_BELOW else float(round(value))
    return f"{rounded:,.10g}"


def factor(value: float) -> str:
    """A ratio, with a third digit if it is near 1."""
    return f"{value:.2f}" if abs(value - 1) < _NEAR_ONE else number(value)


def this_model(variable: Observed) -> str:
    for law, word in _LAWS.items():
        if variable.is_a(law):
            return f"this {word} model"
    return "this model"
