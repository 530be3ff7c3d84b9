"""Free variables that a posterior holds in another form."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import checked
from tests.posteriors import DOSE, SAMPLING, SITE, Y, draws_of


@pytest.mark.filterwarnings("ignore:.*diverged", "ignore:R-hat")
def test_bambis_intercept_and_offsets_are_recovered():
    import bambi

    frame = pd.DataFrame(
        {"y": Y, "dose": DOSE, "site": SITE.astype(str), "ward": np.arange(60) % 6}
    )
    model = bambi.Model("y ~ dose + site + (1 | ward)", frame)
    fitted = model.fit(**SAMPLING)
    point, draws = checked(model, idata=fitted).estimate.point, draws_of(fitted)
    (place, *_) = np.flatnonzero(draws["sigma"] == point["sigma"])
    shift = DOSE.mean() * point["dose"] + point["site"].sum() / 3
    assert point["Intercept"] == pytest.approx(draws["Intercept"][place] + shift)
    np.testing.assert_allclose(
        point["1|ward_offset"] * point["1|ward_sigma"], draws["1|ward"][place]
    )
    assert checked(model, idata=draws).estimate.point["Intercept"] == point["Intercept"]
