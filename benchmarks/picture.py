"""The README's picture: real house sales beside one synthetic replicate.

python benchmarks/picture.py docs/images/houses.png
"""

import sys

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import geosynth

sales, county = geosynth.example("houses").sample(8000, random_state=1), geosynth.example("county")
synthetic = geosynth.fit(sales, county, numeric=["price"], draws=20, seed=1).sample(1, seed=1)
figure = Figure((11, 4.6), layout="constrained")
axes = figure.subplots(1, 2)
for ax, points, title in zip(axes, (sales, synthetic), ("8,000 real house sales", "Synthetic"), strict=True):
    county.plot(ax=ax, color="#f2f2f2", edgecolor="#bbb", linewidth=0.5)
    dots = ax.scatter(points.geometry.x, points.geometry.y, 2.5, points.price, norm=LogNorm(2e4, 2.5e5), lw=0)
    ax.plot([512_000, 517_000], [208_000, 208_000], color="black")
    ax.text(514_500, 208_500, "5 km", ha="center")
    ax.set(xlim=(491_000, 522_000), ylim=(206_000, 230_500))
    ax.set_title(title, loc="left")
    ax.set_axis_off()
bar = figure.colorbar(dots, ax=axes, shrink=0.6, label="Price (US dollars)", format="{x:,.0f}", extend="both")
bar.set_ticks([25_000, 50_000, 100_000, 200_000])
bar.minorticks_off()
figure.savefig(sys.argv[1], dpi=100)
