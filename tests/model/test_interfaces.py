"""A new method and a new support each fit in with nothing but their own code."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import shapely

import geosynth
from geosynth.geo.support.base import Sites, Support
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.point_process import PointProcessMethod
from geosynth.model.region import Intensity
from geosynth.options import RUN, resolve
from geosynth.parallel.executor import Delayed
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.rasters import posterior_maps
from geosynth.pipeline.reading.study import prepare, read_inputs
from tests.town import AREA, MARKS, ORIGIN, SHAPE, fit, frame, town, xy

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")


class EvenIntensity(Intensity):
    def quadrature(self, domain):
        return domain.every_site

    def by_row(self, draw, domain):
        return domain.sites.weight[:, None]

    def diagnostics(self):
        return {"even": Convergence(1, 200, 1.0, 1.0, 200.0, 200.0)}


class EvenMethod(PointProcessMethod):
    """It learns nothing of where the records are, and pools far more labels than it is asked to."""

    family, on_knots = "auto", True

    def check(self, settings):
        if settings.addresses is not None:
            raise geosynth.InputError("The even method takes no pool.")

    def learn_marks(self, columns, settings):
        return super().learn_marks(columns, replace(settings, min_count=100))

    def summary(self, specification):
        return "even"

    def leading_marks(self, candidates):
        return []

    def fit_intensity(self, data, knots, streams):
        return Delayed((), lambda _: EvenIntensity())

    def limit_of_detail(self, specification):
        return "The points are spread evenly."


def test_a_new_method_decides_all_that_is_learned_and_said(monkeypatch):
    # It takes the paper's name, so anything that still went by the name would show.
    monkeypatch.setitem(METHODS, "paper", EvenMethod())
    real = town(300).assign(job=np.repeat(["common", "scarce", "scarcer"], [200, 60, 40]))
    model = fit(real, categorical=["job"], numeric=["age"], method="paper", finest_scale=800, draws=10)
    made = model.sample(10, seed=1)
    centre = shapely.Point(ORIGIN + np.array([2000, 2200])).buffer(900) & SHAPE
    assert real.within(centre).mean() > 0.25
    assert made.within(centre).mean() == pytest.approx(centre.area / SHAPE.area, abs=0.025)  # five sd
    assert set(made.job) == {"common", "Other"}
    assert "Model: even" in repr(model) and model.convergence.part[0] == "even"
    assert model._fitted.codebook.limits_of_places == ["The points are spread evenly."]
    with pytest.raises(geosynth.InputError, match="takes no pool"):
        fit("never read.gpkg", method="paper", addresses="nor this.gpkg")


ROAD, STRETCH = ORIGIN[1] + 1000, 50.0


@dataclass(frozen=True)
class Stretches(Sites):
    def scatter(self, site, group, rng):
        return self.xy[site] + np.outer(rng.random(len(site)) - 0.5, [STRETCH, 0])

    def footprints(self, pixel):
        return np.arange(len(self)), self.xy, np.tile([STRETCH, 0], (len(self), 1))

    def smallest_pixel(self):
        return 0.0


@dataclass(frozen=True)
class Road(Support):
    """One road, from west to east."""

    address_weights = None

    def within(self, part):
        return replace(self, area=self.area & part)

    def sites(self, tree, regular, rng):
        x = ORIGIN[0] + np.arange(STRETCH / 2, 6000, STRETCH)
        return Stretches(
            np.column_stack([x, np.full(len(x), ROAD)]), np.full(len(x), STRETCH), np.empty((len(x), 0))
        )

    def blend(self, sites, tiles, own):
        return np.ones(len(sites))


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("options", [{}, {"method": "paper", "knots": 8}], ids=["default", "paper"])
def test_a_new_support_is_fitted_drawn_on_and_mapped(options, monkeypatch):
    monkeypatch.setattr(
        "geosynth.pipeline.reading.study.choose_support",
        lambda area, pool, streets, people, covariates, *_: Road(area, covariates),
    )
    x = ORIGIN[0] + 6000 * np.random.default_rng(1).beta(2, 5, 600)
    model = fit(frame(np.column_stack([x, np.full(600, ROAD)])), **options)
    made = xy(model.sample(10, seed=1))
    np.testing.assert_allclose(made[:, 1], ROAD, atol=1e-3)
    assert len(np.unique(made[:, 0])) == len(made)
    assert made[:, 0].mean() == pytest.approx(x.mean(), abs=250)  # An even spread would be 1,290 m off.
    maps = posterior_maps(model._fitted)
    assert len(np.unique(maps.filled // maps.pixels.shape[1])) <= 2
    assert maps.mean[:, 0].sum() * maps.pixels.side**2 / 1e6 == pytest.approx(600, rel=1e-3)


def test_reading_learns_nothing_from_the_records():
    real = town(200).astype({"age": float})
    real.loc[7, ["tenure", "age"]] = "lodger", 41.25
    settings = resolve({"area": AREA, **MARKS}, RUN)
    inputs, columns = read_inputs(real, settings)
    (_, tenure), (ages,) = columns.labels.values(), columns.numbers.values()
    assert tenure.levels[tenure.codes[7]] == "lodger" and ages[7] == 41.25
    others = read_inputs(town(90, seed=5), settings)[0]
    for name in "projection", "area", "public_area", "support":
        assert getattr(inputs, name) == getattr(others, name), name
    learned = prepare(real, settings).frame
    assert "lodger" not in set(learned.tenure) and learned.age[7] == 41
    pd.testing.assert_series_equal(learned.geometry, real.geometry)
