"""Effective samples per second of the paper's intensity model, beside the same model in NumPyro's NUTS.

    python benchmarks/nuts.py

Needs the `peers` extra, and a minute or two of two cores.

Both samplers fit the simulated deaths (24 groups, 72 knots, learned Psi), in two chains side by side, of the
same length and not thinned. They are charged the chains' CPU time, with set-up and warm-up. NUTS is not
charged for compiling, and has the coordinates of `nuts_model.py`. Both are judged by NumPyro's estimator, on
every field value at a knot and every element of Psi.
"""

import argparse
import os
import time
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS
from nuts_model import Coordinates, Laplace, Model
from scipy.spatial.distance import pdist

from geosynth.examples import example
from geosynth.geo.support.base import PointSites
from geosynth.model.knots.basis import Basis
from geosynth.model.knots.intensity import Pattern, place_knots
from geosynth.model.knots.priors import KnotOptions, intensity_prior
from geosynth.model.knots.sampler import WARM_UP
from geosynth.parallel.executor import Executor

# The coordinates are already white, so NUTS's warm-up has only to find the step, starting from this one.
NUTS_WARM_UP, FIRST_STEP = 200, 0.1
# Below NumPyro's 0.8. The same number of steps then goes further, which helps means at variances' cost.
ACCEPTANCE = 0.6
# Chains start at random about the mode, with this share of the posterior's spread.
START_SD = 0.5
# The quantities go to NumPyro's estimator in so many batches, to bound its memory.
BATCHES = 20


class Run(NamedTuple):
    """CPU seconds before the first draw and from then on, and the (draws, quantities) trace."""

    preparing: float
    drawing: float
    trace: np.ndarray


class Stopwatch:
    """Adds up the CPU time of the blocks that are charged."""

    seconds = 0.0

    @contextmanager
    def running(self):
        start = time.process_time()
        yield
        self.seconds += time.process_time() - start


def deaths(sites):
    """The pattern, the knots and the options, with about this many integration points."""
    points, county = example("deaths"), example("county").union_all()
    step = np.sqrt(county.area / sites)
    west, south, east, north = county.bounds
    grid = np.mgrid[west:east:step, south:north:step].reshape(2, -1).T
    grid = grid[shapely.contains_xy(county, *grid.T)]
    xy = points.get_coordinates().to_numpy()
    group = points.groupby(["race", "sex", "education", "cause"]).ngroup().to_numpy()
    pattern = Pattern.of(xy, group, xy[:, :0], 24, PointSites.at(grid, np.full(len(grid), step**2)))
    options = KnotOptions(
        diameter=pdist(grid).max(), spatial_range="half", smoothness=0.5, independent=False, draws=100
    )
    knots = place_knots(pattern, 72, options, np.random.SeedSequence(0))
    return pattern, knots, options


def compiled(function, *arguments):
    """Compiled now, so that no stopwatch runs meanwhile."""
    return jax.jit(function).lower(*arguments).compile()


def nuts(pattern, knots, options, draws, chain):
    preparing, drawing = Stopwatch(), Stopwatch()
    with preparing.running():
        basis = Basis(knots, options.first_range, options.smoothness)
        coordinates = Coordinates(Model.of(pattern, basis, intensity_prior(pattern.groups, 0, False)))
    origin = np.zeros(coordinates.psi_size, np.float32)
    derivatives = [compiled(each(coordinates.marginal), origin) for each in (jax.value_and_grad, jax.hessian)]
    with preparing.running():
        laplace = Laplace.of(*derivatives, origin)
    kernel = NUTS(
        potential_fn=partial(coordinates.potential, laplace),
        step_size=FIRST_STEP,
        adapt_mass_matrix=False,
        target_accept_prob=ACCEPTANCE,
    )

    def warm_up(key):
        start_key, chain_key = jax.random.split(key)
        start = START_SD * jax.random.normal(start_key, [coordinates.size])
        state = kernel.init(chain_key, NUTS_WARM_UP, start)
        return jax.lax.fori_loop(0, NUTS_WARM_UP, lambda _, state: kernel.sample(state, (), {}), state)

    def advance(state, _):
        state = kernel.sample(state, (), {})
        fields, psi = coordinates.parameters(laplace, state.z)
        # In the order of geosynth's `monitored`.
        parts = [psi.diagonal(), (basis.factor @ fields.T).ravel(), psi[np.tril_indices(len(psi), -1)]]
        return state, (jnp.concatenate(parts), state.num_steps, state.diverging)

    def charged(stopwatch, function, argument):
        function = compiled(function, argument)
        with stopwatch.running():
            return jax.block_until_ready(function(argument))

    state = charged(preparing, warm_up, jax.random.key(chain))
    _, (trace, steps, diverging) = charged(drawing, partial(jax.lax.scan, advance, length=draws), state)
    print(
        f"NUTS, chain {chain}: {steps.mean():.1f} steps a draw, {steps.max()} at most, "
        f"of size {state.adapt_state.step_size:.2f}; {diverging.sum()} divergences",
        flush=True,
    )
    return Run(preparing.seconds, drawing.seconds, np.asarray(trace))


def geosynth(pattern, knots, options, draws, chain):
    """The chain of `fit_intensity`, which would itself stop as soon as it had mixed."""
    preparing, drawing = Stopwatch(), Stopwatch()
    with preparing.running():
        sampler = pattern.model(knots, options).start(options.first_range, np.random.default_rng(chain))
        sampler.warm_up(WARM_UP)
    with drawing.running():
        trace = np.array([sampler.advance().monitored() for _ in range(draws)])
    return Run(preparing.seconds, drawing.seconds, trace)


def both_chains(sampler):
    """Their seconds added, and their traces stacked."""

    def on_own_core(chain):
        # JAX would spread over both cores, and be charged for its threads' waiting.
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [cores[chain % len(cores)]])
        return sampler(chain)

    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    runs = Executor(2).stream(partial(on_own_core, chain) for chain in range(2))
    preparing, drawing, traces = zip(*runs, strict=True)
    return Run(sum(preparing), sum(drawing), np.stack(traces, dtype=float))


def median_and_worst(trace):
    batches = np.array_split(trace, BATCHES, axis=-1)
    sizes = np.concatenate([effective_sample_size(batch) for batch in batches])
    return np.array([np.median(sizes), sizes.min()])


def report(name, run):
    """ESS per second, in three ways.

    Draws that swing from side to side give a mean more effective samples than there are draws, but not a
    variance. So the squared deviations are judged too.
    """
    means = median_and_worst(run.trace)
    variances = median_and_worst((run.trace - run.trace.mean(axis=(0, 1))) ** 2)
    seconds = run.preparing + run.drawing
    print(
        f"{name}: {seconds:.1f} s, of which set-up and warm-up {run.preparing:.1f} s; "
        f"ESS median {means[0]:.0f}, worst {means[1]:.0f}"
    )
    rates = {"means": means / seconds, "means, without warm-up": means / run.drawing}
    return rates | {"variances": variances / seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=2500, help="integration points")
    parser.add_argument("--draws", type=int, default=6000, help="of each chain, after its warm-up")
    arguments = parser.parse_args()
    problem = deaths(arguments.sites)
    ours, theirs = (both_chains(partial(sampler, *problem, arguments.draws)) for sampler in (geosynth, nuts))
    our_rates, their_rates = report("geosynth", ours), report("NUTS", theirs)
    print(f"{'ESS per second':38}{'geosynth':>8}{'NUTS':>8}{'ratio':>8}")
    for measure, rates in our_rates.items():
        for which, our, their in zip(("Median", "Worst"), rates, their_rates[measure], strict=True):
            print(f"{which + ' of the ' + measure:38}{our:8.0f}{their:8.0f}{our / their:8.2f}")
    deviations = ours.trace.std(axis=(0, 1))
    gap = np.abs(ours.trace.mean(axis=(0, 1)) - theirs.trace.mean(axis=(0, 1))) / deviations
    print(f"Posterior means differ by {np.median(gap):.3f} deviations in the median, {gap.max():.3f} at most")
    gap = np.abs(theirs.trace.std(axis=(0, 1)) / deviations - 1)
    print(f"Posterior deviations differ by {np.median(gap):.1%} in the median, {gap.max():.1%} at most")


if __name__ == "__main__":
    main()
