"""One study's runs. A run is a function of the seed and its number, wherever it takes place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypedDict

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
from pymc_acss._inference.sufficient import exact_conditional
from pymc_acss._study.mcmc import ShortChain
from pymc_acss._study.sources import GRAPH_LOCK, DataSet, DataSource
from pymc_acss._study.transport import dispatch_rules, register_rules
from pymc_acss._variables.posterior import read_posterior
from pymc_acss._variables.sources import read_sources
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.stats._statistic import Statistic

METHODS = ("acss", "posterior", "bootstrap", "css", "oracle")

# A p-value from a user's method may be 0 or 1, or pass them by rounding.
_ROUNDING = 1e-12


class Record(TypedDict):
    """What is kept of one run."""

    run: int
    pvalues: dict[str, float]
    is_ssosp: bool | None  # for the first method that is aCSS, and None if none is


@dataclass(eq=False)
class Study:
    """The arguments of `calibrate`, checked, and how to do one run with them.

    Each of `methods` is the `Options` of an aCSS test, another name from `METHODS`, or a user's
    function. Only the fields are pickled: what is cached from them is made again on a worker.
    """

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
            isinstance(method, Options) or method in ("bootstrap", "css")
            for method in self.methods.values()
        )
        truth_is_fitted = self.truth is None and self.generate is None
        has_draws = self.uses("posterior") or self.truth == "prior"
        is_regular = estimates or truth_is_fitted or not has_draws
        return DataSource(
            self.model, self.data, self.truth, self.generate, self.options, is_regular
        )

    @cached_property
    def statistic(self) -> Statistic:
        return as_statistic(self.T, self.options.vectorized)

    def _observed(self, data_set: DataSet) -> dict[Tensor, Array]:
        with GRAPH_LOCK:
            return observed_values(self.model, read_sources(self.model, data_set.given))

    @cached_property
    def _chain(self) -> ShortChain:
        with GRAPH_LOCK:
            return ShortChain(self.model, self._observed(self.source.template))

    def _posterior_draw(self, data_set: DataSet, seed: int) -> Point:
        if data_set.drawn is not None and self.posterior is None:
            return data_set.drawn  # the draw that made the data is a draw from their posterior
        rng = stream(seed, "posterior")
        data = data_set.for_draw
        if self.posterior is None:
            draws = self._chain(self._observed(data_set), data_set.covariates, rng)
            draw_format = DrawFormat()
        else:
            draws = self.posterior(data.as_users(), rng)
            draw_format = self.draw_format
        posterior = read_posterior(draws)
        with GRAPH_LOCK:
            return choose(reader(self.model, draw_format, posterior, data), posterior.count, seed)

    def _oracle(self, data_set: DataSet, options: Options) -> Copies:
        """Copies from the true parameters."""
        source = self.source
        data = data_set.read
        if data_set.drawn is None and source.is_regular:
            pilot, estimate = source.fixed_truth
            if self.generate is not None:  # the run may have covariates of its own
                pilot = data.null_model.pilot
        else:
            point = data_set.drawn or source.fixed_truth.estimate.point
            pilot, estimate = source.truth_at(data_set, point)
            x = completed(data_set.for_draw, pilot, point, stream(options.seed, "completion"))[0]
            data = replace(data_set.for_draw, x=x)
        return baselines.plug_in_copies(data, options, pilot, estimate, "Oracle")

    def _copies(self, method: Any, data_set: DataSet, options: Options) -> Copies:
        if isinstance(method, Options):
            own = replace(method, seed=options.seed, cores=1, progressbar=False)
            return acss_copies(data_set.for_estimate, own)
        if method == "posterior":
            point = self._posterior_draw(data_set, options.seed)
            with GRAPH_LOCK:
                anchor = draw_anchor(data_set.for_draw, point, options)
            return copies_of(anchor, options)
        if method == "oracle":
            return self._oracle(data_set, options)
        sample = baselines.css_copies if method == "css" else baselines.bootstrap_copies
        return sample(data_set.for_estimate, options)

    def own_pvalue(self, name: str, data_set: DataSet) -> float:
        """The p-value of a user's function, which returns it bare or as an attribute."""
        result = self.methods[name](data_set.read.as_users())
        pvalue = getattr(result, "pvalue", result)
        check_between(f"The p-value of the method {name!r}", pvalue, -_ROUNDING, 1 + _ROUNDING)
        return float(pvalue)

    def run(self, run: int) -> Record:
        """Make one data set, and test it by every method."""
        data_set = self.source.data_set(run)
        seed = entropy(stream(self.options.seed, "test", run))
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
            exact_conditional(null_model.pilot)
        if self.truth == "prior":
            _ = source.prior
        elif self.generate is None or self.truth is not None:
            _ = source.fixed_truth
        if source.is_regular:
            with numerics():
                loss_for(null_model, self.options.penalty)
        _ = self.statistic
