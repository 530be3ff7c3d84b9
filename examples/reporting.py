"""What the scripts share: their command line, and Markdown tables."""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
from pymc.exceptions import ImputationWarning


def arguments(description, *parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help=f"run just these parts: {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="a few runs, to see that it works")
    parser.add_argument("--runs", type=int, help="data sets for each rate, where it can be set")
    parser.add_argument("--out", type=Path, default=Path("studies"), help="folder for results")
    given = parser.parse_args()
    unknown = set(given.only) - set(parts)
    if unknown:
        parser.error(f"no part is called {', '.join(unknown)}")
    given.only = given.only or list(parts)
    given.cores = 1 if given.quick else -1
    given.out = given.out / "quick" if given.quick else given.out
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ImputationWarning)
    return given


def folder(out, *names):
    return out.joinpath(*(re.sub(r"[^\w.]+", "-", str(name)) for name in names))


def standard_error(rate, runs):
    return np.sqrt(rate * (1 - rate) / runs)


class Table:
    """Prints each row as it comes."""

    def __init__(self, *headings):
        print()
        self.add(*headings)
        self.add(*["---"] * len(headings))

    def add(self, *cells):
        shown = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
        print(f"| {' | '.join(shown)} |", flush=True)
