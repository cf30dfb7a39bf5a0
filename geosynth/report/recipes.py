"""How a recipient combines the replicates: the rule in words, and as a few lines of pandas and of R.

A recipient may not have geosynth, so the lines need none. The tests run them as the README gives them.
"""

import json
from typing import NamedTuple

from geosynth.audit.combining import Rule


class _Formulas(NamedTuple):
    """A combining rule. Each language's line gives `variance` and `df` from m, b and u."""

    words: str
    python: str
    r: str


_RULES = {
    "reiter": _Formulas(
        "Then (Reiter, 2003):\n\n- the estimate is q;\n- its variance is u + b / m;\n"
        "- intervals use Student's t with (m - 1) (1 + m u / b)² degrees of freedom.\n\n"
        "With a single replicate, use the variance 3 u and the normal distribution.",
        "variance, df = u + b / m, (m - 1) * (1 + m * u / b) ** 2",
        "variance <- u + b / m; df <- (m - 1) * (1 + m * u / b)^2",
    ),
    "private": _Formulas(
        "Then:\n\n- the estimate is q;\n- its variance is (1 + 1 / m) b, or u + b / m if that is larger;\n"
        "- intervals use Student's t with m - 1 degrees of freedom.\n\n"
        "The replicates share the noise that protects the records. So the usual rules for synthetic data\n"
        "give intervals that are far too narrow, and one replicate gives none.",
        "variance, df = ((1 + 1 / m) * b).clip(lower=u + b / m), m - 1",
        "variance <- pmax((1 + 1 / m) * b, u + b / m); df <- m - 1",
    ),
}
_ALONE = _Formulas("", 'variance, df = 3 * u, float("inf")', "variance <- 3 * u; df <- Inf")

_RULE = """\
## How to analyse the replicates

Never pool the replicates into one table for a count, a test or an interval: that counts each record {count}
times. Run the analysis on each replicate. With m replicates, let q be the mean of the m estimates, b their
variance, and u the mean of their squared standard errors. {rule}

For a map, show one replicate, or divide counts by m.
"""
_LINES = """\
### In Python or R

These lines count the {things} {by}. For a mean or a regression, put each replicate's estimates in a row of
`estimates`, and their squared standard errors in `variances`.

```python
import geopandas as gpd
import pandas as pd
from scipy import stats

points = gpd.read_file("synthetic.gpkg", layer="synthetic")
{python_rows}estimates = points.groupby(["replicate", {python_by}], dropna=False).size().unstack(fill_value=0)
variances = estimates  # The variance of a count is the count.
m, q, b, u = len(estimates), estimates.mean(), estimates.var(), variances.mean()
{python}
half = stats.t.ppf(0.975, df) * variance**0.5
result = pd.DataFrame({{"estimate": q, "low": q - half, "high": q + half}})
print(result)
```

```r
points <- sf::st_read("synthetic.gpkg", "synthetic", optional = TRUE, quiet = TRUE)
{r_rows}estimates <- table(points$replicate, {r_by}, useNA = "ifany")
variances <- estimates  # The variance of a count is the count.
m <- nrow(estimates); q <- colMeans(estimates); b <- apply(estimates, 2, var); u <- colMeans(variances)
{r}
half <- qt(0.975, df) * sqrt(variance)
result <- cbind(estimate = q, low = q - half, high = q + half)
print(result)
```

The program that made these data also has `tabulate`, for counts and rates by polygon, and `regress`. Ask the
data's holder for it. **Do not `pip install geosynth`:** the package of that name on PyPI is unrelated.
"""


def how_to_combine(count: int, rule: Rule, label: str | None, unit: str) -> list[str]:
    """The README's sections. The lines count by `label`, if there is one, and each `unit` once, if any."""
    words = _RULE.format(count=count, rule=_RULES[rule].words)
    if count == 1 and rule == "private":
        return [words]
    formulas = _RULES[rule] if count > 1 else _ALONE
    python_by = "points.geometry.x < points.geometry.x.median()"
    r_by = "sf::st_coordinates(points)[, 1] < median(sf::st_coordinates(points)[, 1])"
    lines = _LINES.format(
        things="units" if unit else "records",
        by="with each label of one column" if label else "in each half of the map",
        python_rows=f"points = points.drop_duplicates({_quoted(unit)})\n" * bool(unit),
        r_rows=f"points <- points[!duplicated(points[[{_quoted(unit)}]]), ]\n" * bool(unit),
        python_by=_quoted(label) if label else python_by,
        r_by=f"points[[{_quoted(label)}]]" if label else r_by,
        python=formulas.python,
        r=formulas.r,
    )
    return [words, lines]


def _quoted(name: str) -> str:
    """A string on one line, which Python and R both read as `name`."""
    return json.dumps(name, ensure_ascii=False)
