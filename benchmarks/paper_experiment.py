"""The paper's experiment, on the bundled simulated deaths.

    python benchmarks/paper_experiment.py [--plot docs/images/paper-experiment.png]

72 knots, truncated Poisson ages, 100 replicates, its two regressions, and its risks at 0.02 of the
extent and 5 years.
"""

import argparse

from matplotlib.figure import Figure

import geosynth

GROUP = "white | male | less than high school | other"
AGE = "poisson: age ~ 0 + race:sex:education:cause"
CAUSE = "binomial: I(cause == 'cancer or immune') ~ 0 + race:sex:education"


def experiment():
    deaths, county = geosynth.example("deaths"), geosynth.example("county")
    west, south, east, north = county.total_bounds
    model = geosynth.fit(
        deaths,
        county,
        categorical=["race", "sex", "education", "cause"],
        numeric=["age"],
        method="paper",
        family={"age": "poisson"},
        bounds={"age": (16, 98)},
        seed=1,
    )
    thresholds = {"close": 0.02 * max(east - west, north - south), "similar": {"age": 5}}
    return geosynth.evaluate(
        deaths, model.sample(100, seed=1), model=model, formulas=[AGE, CAUSE], **thresholds
    )


def report(audit):
    metrics, curves = audit.metrics, audit.l_function
    print("Close:", round(metrics["thresholds"]["close"]), "m")
    for group in "all", GROUP:
        own = curves[curves.group == group].set_index("h")
        error = ((own.synthetic + own.index) / (own.real + own.index) - 1).iloc[[0, len(own) // 2, -1]]
        print(
            f"Error of root K, {group}:",
            ", ".join(f"{value:+.0%} at {h:,.0f} m" for h, value in error.items()),
        )
    for name, formula in ("Poisson", AGE), ("Logistic", CAUSE):
        overlap = audit.estimates[formula].overlap
        print(f"{name}, {len(overlap)} intervals: overlap {overlap.mean():.2f}, least {overlap.min():.2f}")
    for kind in "type_s", "type_a":
        risk = audit.risk[kind]
        print(f"{kind}: median {risk.median():.3f}, highest {risk.max():.2f}, {sum(risk >= 0.2)} from 0.2 up")
    print(f"Membership AUC: {metrics['headline']['membership']:.3f}")
    print("Poor convergence:", [part["part"] for part in metrics["convergence"] if part["poor"]] or "none")


def plot(audit, path):
    figure = Figure((15, 10), layout="constrained")
    top, bottom = (row.subplots(1, 3) for row in figure.subfigures(2, height_ratios=[2, 3]))
    audit.plot_real(GROUP, top[0]).set_title("Real", loc="left")
    audit.plot_synthetic(GROUP, top[1]).set_title("Synthetic", loc="left")
    audit.plot_l_function(GROUP, top[2])
    audit.plot_estimates(AGE, bottom[0]).set_title("Poisson regression of age", loc="left")
    audit.plot_estimates(CAUSE, bottom[1]).set_title("Logistic regression of cause", loc="left")
    audit.plot_risk(bottom[2])
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    path, result = parser.parse_args().plot, experiment()
    report(result)
    if path:
        plot(result, path)
