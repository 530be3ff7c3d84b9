"""One study's runs. A run is a function of the seed and its number, wherever it takes place."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypedDict

import cloudpickle

from pymc_acss._adapters.adapter import DrawFormat
from pymc_acss._anchors.choice import Point, choose, reader
from pymc_acss._anchors.completion import completed
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._arguments import check_between, entropy, stream
from pymc_acss._base import Array, Rng, Tensor
from pymc_acss._copies.copies import Copies, copies_of
from pymc_acss._copies.options import Options
from pymc_acss._copies.routes import acss_copies, draw_anchor
from pymc_acss._copies.samplers import numerics
from pymc_acss._guards.posterior import observed_values
from pymc_acss._inference import baselines
from pymc_acss._study.mcmc import ShortChain
from pymc_acss._study.sources import READING, DataSet, DataSource
from pymc_acss._study.transport import dispatch_rules, register_rules
from pymc_acss._variables.observed import read_sources
from pymc_acss._variables.posterior import read_posterior
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.stats._statistic import Statistic

METHODS = ("acss", "posterior", "bootstrap", "css", "oracle")


class Record(TypedDict):
    run: int
    pvalues: dict[str, float]
    is_ssosp: bool | None


@dataclass(eq=False)
class Study:
    model: Any
    data: Any
    T: Any
    truth: Mapping[str, Any] | str | None
    generate: Callable[[Rng], Any] | None
    methods: Mapping[str, Any]
    options: Options
    posterior: Callable[[Any, Rng], Any] | None
    draw_format: DrawFormat

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**state, "rules": dispatch_rules(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_rules(state.pop("rules"))
        self.__dict__.update(state)

    def uses(self, method: str) -> bool:
        return method in self.methods.values()

    @cached_property
    def source(self) -> DataSource:
        estimates = any(
            isinstance(m, Options) or m in ("bootstrap", "css") for m in self.methods.values()
        )
        fitted = self.truth is None and self.generate is None
        regular = estimates or fitted or not (self.uses("posterior") or self.truth == "prior")
        return DataSource(self.model, self.data, self.truth, self.generate, self.options, regular)

    @cached_property
    def statistic(self) -> Statistic:
        return as_statistic(self.T, self.options.vectorized)

    def observed(self, data_set: DataSet) -> dict[Tensor, Array]:
        with READING:
            return observed_values(self.model, read_sources(self.model, data_set.given))

    @cached_property
    def _chain(self) -> ShortChain:
        with READING:
            return ShortChain(self.model, self.observed(self.source.template))

    def _posterior_draw(self, data_set: DataSet, seed: int) -> Point:
        if data_set.drawn is not None and self.posterior is None:
            return data_set.drawn
        rng, data = stream(seed, "posterior"), data_set.open
        if self.posterior is None:
            draws = self._chain(self.observed(data_set), data_set.covariates, rng)
        else:
            draws = self.posterior(data.as_users(), rng)
        posterior = read_posterior(draws)
        stored_as = DrawFormat() if self.posterior is None else self.draw_format
        with READING:
            return choose(reader(self.model, stored_as, posterior, data), posterior.count, seed)

    def _oracle(self, data_set: DataSet, options: Options) -> Copies:
        source, read = self.source, data_set.read
        if data_set.drawn is not None or not source.is_regular:
            point = data_set.drawn or source.fixed_truth[1].point
            pilot, estimate = source.at(data_set, point)
            x = completed(data_set.open, pilot, point, stream(options.seed, "completion"))[0]
            read = replace(data_set.open, x=x)
        else:
            pilot, estimate = source.fixed_truth
            pilot = pilot if self.generate is None else read.null_model.pilot
        return baselines.plug_in_copies(read, options, pilot, estimate, "Oracle")

    def _copies(self, method: Any, data_set: DataSet, options: Options) -> Copies:
        if isinstance(method, Options):
            own = replace(method, seed=options.seed, cores=1, progressbar=False)
            return acss_copies(data_set.regular, own)
        if method == "posterior":
            point = self._posterior_draw(data_set, options.seed)
            with READING:
                anchor = draw_anchor(data_set.open, point, options)
            return copies_of(anchor, options)
        if method == "oracle":
            return self._oracle(data_set, options)
        sample = baselines.css_copies if method == "css" else baselines.bootstrap_copies
        return sample(data_set.regular, options)

    def own_pvalue(self, name: str, data_set: DataSet) -> float:
        pvalue = self.methods[name](data_set.read.as_users())
        pvalue = getattr(pvalue, "pvalue", pvalue)
        check_between(f"The p-value of the method {name!r}", pvalue, -1e-12, 1 + 1e-12)
        return float(pvalue)

    def run(self, run: int) -> Record:
        data_set, seed = self.source.data_set(run), entropy(stream(self.options.seed, "test", run))
        options = replace(self.options, seed=seed, cores=1, progressbar=False)
        record = Record(run=run, pvalues={}, is_ssosp=None)
        for name, method in self.methods.items():
            if callable(method):
                pvalue = self.own_pvalue(name, data_set)
            else:
                copies = self._copies(method, data_set, options)
                alternative = getattr(method, "alternative", options.alternative)
                pvalue = copies.pvalue(self.statistic, alternative)
                if isinstance(method, Options) and record["is_ssosp"] is None:
                    record["is_ssosp"] = copies.estimate.is_ssosp
            record["pvalues"][name] = pvalue
        return record

    def prepare(self) -> None:
        """Read the model, and fail on what no run could get past."""
        source = self.source
        null_model = source.template.read.null_model
        if self.uses("css"):
            baselines.exact_conditional(null_model.pilot)
        if self.truth == "prior":
            _ = source.prior
        elif self.generate is None or self.truth is not None:
            _ = source.fixed_truth
        if source.is_regular:
            with numerics():
                loss_for(null_model, self.options.penalty)
        _ = self.statistic


_LOADED: dict[str, Study] = {}


def run_batch(payload: bytes, runs: Sequence[int]) -> list[Record]:
    """A worker's task. The worker keeps the study, so it reads the model once."""
    key = hashlib.sha256(payload).hexdigest()
    with READING:
        if key not in _LOADED:
            study = cloudpickle.loads(payload)
            study.prepare()
            if len(_LOADED) >= 4:
                del _LOADED[next(iter(_LOADED))]
            _LOADED[key] = study
        study = _LOADED[key]
    return [study.run(run) for run in runs]
