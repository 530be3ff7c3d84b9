"""The four examples of aCSS-B (Bhaduri, Bhattacharyya, Barber and Janson, arXiv 2511.05281).

Each has a model, data at a signal, a vectorized statistic, a posterior draw, and the oracle's
copies, which come from the true null parameter.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from examples.validation.posteriors import from_grid, linear

NOISE = 0.5


class Mixture:
    """Two normal components, against a third in the middle with this share."""

    signals = (0.03, 0.06, 0.09, 0.12)

    def model(self):
        with pm.Model() as model:
            weight = pm.Beta("weight", 2, 2)
            variance = pm.InverseGamma("variance", 1, 0.5, shape=2)
            means = pm.Normal("means", 0, pt.sqrt(variance))
            weights = pt.stack([weight, 1 - weight])
            pm.NormalMixture("x", weights, means, pt.sqrt(variance), observed=np.zeros(200))
        return model

    def data(self, rng, signal):
        def draw(share, shape):
            centres = rng.choice([-0.4, 0.4, 0], shape, p=[(1 - share) / 2] * 2 + [share])
            return rng.normal(centres, 0.1)

        return draw(signal, 200), lambda count: draw(0, (count, 200))

    def T(self, x):
        """The share of k-means' sum of squares that a third cluster removes."""
        sums = np.pad(np.sort(x, axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
        cuts = np.arange(1, 200)
        left = sums[:, cuts] ** 2 / cuts
        right = (sums[:, -1:] - sums[:, cuts]) ** 2 / (200 - cuts)
        three = np.full(len(x), -np.inf)
        for i in cuts[:-1]:
            middle = (sums[:, i + 1 : 200] - sums[:, i, None]) ** 2 / (cuts[i:] - i)
            three = np.maximum(three, left[:, i - 1] + (middle + right[:, i:]).max(axis=1))
        two = (left + right).max(axis=1)
        return (three - two) / ((x**2).sum(axis=1) - two)

    def posterior(self, x, rng):
        first = x < 0
        for _ in range(30):
            member = np.array([first, ~first])
            count = member.sum(axis=1)
            total = member @ x
            squares = member @ x**2
            weight = rng.beta(*(2 + count))
            variance = (0.5 + (squares - total**2 / (count + 1)) / 2) / rng.gamma(1 + count / 2)
            means = rng.normal(total / (count + 1), np.sqrt(variance / (count + 1)))
            heights = np.log([weight, 1 - weight] / np.sqrt(variance))
            logp = heights - (x[:, None] - means) ** 2 / (2 * variance)
            first = rng.random(200) < special.expit(logp[:, 0] - logp[:, 1])
        return {"weight": weight, "variance": variance, "means": means}


class RankOne:
    signals = (0.3,)

    def model(self):
        with pm.Model() as model:
            mean = pm.Normal("u", shape=10)[:, None] * pm.Normal("v", shape=10)
            pm.Normal("x", mean, NOISE, observed=np.zeros((10, 10)))
        return model

    fixed = np.random.default_rng(1).normal(size=(4, 10))

    def data(self, rng, signal):
        mean = np.outer(*self.fixed[:2])
        second = np.outer(*self.fixed[2:])
        x = rng.normal(mean + signal * second, NOISE)
        return x, lambda count: rng.normal(mean, NOISE, (count, 10, 10))

    def T(self, x):
        return np.linalg.svd(x, compute_uv=False)[:, 1]

    def posterior(self, x, rng):
        v = np.linalg.svd(x)[2][0] * np.sqrt(10)
        for _ in range(300):
            u = self._given(x, v, rng)
            v = self._given(x.T, u, rng)
        return {"u": u, "v": v}

    def _given(self, x, other, rng):
        precision = 1 + other @ other / NOISE**2
        return rng.normal(x @ other / NOISE**2 / precision, precision**-0.5)


class OneGroup:
    signals = (0.06,)
    Z = np.random.default_rng(2).normal(size=(100, 50))
    blocks = Z.reshape(100, 10, 5).swapaxes(0, 1)
    fixed = np.random.default_rng(3).normal(size=(2, 5))

    def model(self):
        with pm.Model() as model:
            active = pm.Categorical("active", np.full(10, 0.1))
            mean = pt.as_tensor(self.blocks)[active] @ pm.Normal("beta", shape=5)
            pm.Normal("x", mean, NOISE, observed=np.zeros(100))
        return model

    def data(self, rng, signal):
        mean = self.blocks[0] @ self.fixed[0]
        second = self.blocks[1] @ self.fixed[1]
        x = rng.normal(mean + signal * second, NOISE)
        return x, lambda count: rng.normal(mean, NOISE, (count, 100))

    def T(self, x):
        """The sizes of the other groups over the largest, in a group lasso by block descent."""
        beta = np.zeros((10, len(x), 5))
        left = x.copy()
        for _ in range(15):
            for j, block in enumerate(self.blocks):
                step = beta[j] + left @ block / 150
                size = np.linalg.norm(step, axis=1, keepdims=True)
                new = step * np.maximum(1 - 0.06 / size, 0)
                left -= (new - beta[j]) @ block.T
                beta[j] = new
        sizes = np.linalg.norm(beta, axis=2)
        return sizes.sum(axis=0) / sizes.max(axis=0) - 1

    def posterior(self, x, rng):
        active = rng.choice(10, p=special.softmax(linear(self.blocks, x, NOISE)))
        return {"active": active, "beta": linear(self.blocks[active], x, NOISE, rng)}


class OneKnot:
    signals = (0.75,)
    z = np.random.default_rng(4).uniform(-5, 5, 50)
    knots = np.linspace(-5, 5, 1001)

    def columns(self, knots):
        bends = np.maximum(self.z - np.reshape(knots, (-1, 1)), 0)
        return np.stack(np.broadcast_arrays(1.0, self.z, bends), axis=2)

    def model(self):
        with pm.Model() as model:
            b = pm.Normal("b", shape=3)
            bend = pt.maximum(self.z - pm.Normal("knot"), 0)
            pm.Normal("x", b[0] + b[1] * self.z + b[2] * bend, NOISE, observed=np.zeros(50))
        return model

    def data(self, rng, signal):
        mean = -3 * self.z + 4 * np.maximum(self.z + 5 / 3, 0)
        x = rng.normal(mean - signal * np.maximum(self.z - 5 / 3, 0), NOISE)
        return x, lambda count: rng.normal(mean, NOISE, (count, 50))

    def T(self, x):
        """The residual sum of squares of the best line with one knot."""
        bases = np.linalg.qr(self.columns(self.knots[100:-100:4]))[0]
        return (x**2).sum(axis=1) - np.square(x @ bases).sum(axis=2).max(axis=0)

    def posterior(self, x, rng):
        logp = linear(self.columns(self.knots), x, NOISE) - self.knots**2 / 2
        knot = from_grid(self.knots, logp, rng)
        return {"knot": knot, "b": linear(self.columns(knot)[0], x, NOISE, rng)}


EXAMPLES = {"mixture": Mixture, "rank-one": RankOne, "one-group": OneGroup, "one-knot": OneKnot}
