"""Size and power against the noise c² and the sample size.

The statistic is a hard one for any method that plugs in an estimate: the association of the
response with a covariate that is mostly a combination of the model's own.
"""

from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments, folder

DESIGNS = {
    "normal": [(20, 1), (20, 5), (100, 5), (100, 25), (400, 5)],
    "logistic": [(20, 1), (20, 5), (100, 5)],
}
NOISES = [None, 0.01, 0.2, 1.0]


def setting(law, n, d):
    rng = np.random.default_rng([n, d])
    has_scale = law == "normal" and d > 1  # which is one of the d parameters
    columns = d - 1 if has_scale else d
    Z = rng.normal(size=(n, columns))
    beta = np.full(columns, 0.4 / np.sqrt(columns))
    hidden = rng.normal(size=n)
    hidden -= Z @ np.linalg.lstsq(Z, hidden)[0]
    hidden /= np.linalg.norm(hidden)
    covariate = 0.9 * Z.sum(axis=1) / np.sqrt(n * columns) + 0.44 * hidden

    def draw(rng, signal):
        eta = Z @ beta + signal * hidden * (2 if law == "logistic" else 1)
        return rng.normal(eta) if law == "normal" else rng.binomial(1, special.expit(eta))

    with pm.Model() as model:
        eta = Z @ pm.Normal("beta", shape=columns)
        y = draw(rng, 0)
        if law == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma") if has_scale else 1, observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    return model, draw, lambda y: y @ covariate


def study(law, n, d, signal, runs, out):
    model, draw, T = setting(law, n, d)
    return pm_acss.calibrate(
        model,
        T,
        generate=partial(draw, signal=signal),
        runs=runs,
        methods={str(noise): {"noise": noise} for noise in NOISES},
        copies=39,
        vectorized=True,
        progressbar=False,
        random_seed=1,
        store=folder(out, "noise", f"{law} {n} {d} {signal}"),
    )


def main():
    given = arguments(__doc__, *DESIGNS)
    size_runs = 10 if given.quick else 400
    power_runs = 10 if given.quick else 100
    table = Table("Law", "n", "d", *(f"c² = {c}" if c else "default" for c in NOISES), "No SSOSP")
    for law in given.only:
        for n, d in DESIGNS[law][: 1 if given.quick else None]:
            size = study(law, n, d, 0, size_runs, given.out)
            power = study(law, n, d, 2.5, power_runs, given.out)
            rates = zip(size.rejection_rate(0.05), power.rejection_rate(0.05), strict=True)
            table.add(law, n, d, *(f"{a:.3f} / {b:.2f}" for a, b in rates), size.no_ssosp)


if __name__ == "__main__":
    main()
