"""The guide's pictures, from the code and the commands of its first release. It needs Chromium or Chrome.

python benchmarks/tutorial_pictures.py
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import geopandas as gpd
from matplotlib.figure import Figure
from PIL import Image, ImageChops

import geosynth

DOCS = Path(__file__).resolve().parents[1] / "docs"
IMAGES = DOCS / "images"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
WINDOW = "940,2000"
MARGIN = 12
COLOURS = {"white": "#1f6fb2", "black": "#e08214"}


def blocks(language):
    page = (DOCS / "guide" / "first-release.md").read_text(encoding="utf-8")
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL))


def follow_the_page():
    exec(blocks("python"), {})
    for command in blocks("console").replace("\\\n", " ").splitlines():
        subprocess.run([sys.executable, "-m", *shlex.split(command)], check=True)


def draw_maps(release, picture):
    deaths, county = geosynth.example("deaths"), geosynth.example("county")
    replicate = gpd.read_file(release / "public" / "synthetic.gpkg", layer="synthetic", where="replicate = 1")
    panels = {"The input: simulated deaths": deaths, "Replicate 1": replicate.to_crs(deaths.crs)}
    figure = Figure((9, 3.8), layout="constrained")
    for ax, (title, points) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        county.plot(ax=ax, color="#f2f2f2", edgecolor="#bbb", linewidth=0.5)
        for race, colour in COLOURS.items():
            own = points[points.race == race].geometry
            ax.scatter(own.x, own.y, 2, colour, lw=0, label=f"race = {race}")
        ax.plot([512_000, 517_000], [208_000, 208_000], color="black")
        ax.text(514_500, 208_500, "5 km", ha="center")
        ax.set(xlim=(491_000, 522_000), ylim=(206_000, 230_500))
        ax.set_title(title, loc="left")
        ax.set_axis_off()
    ax.legend(loc="upper left", markerscale=4)
    figure.savefig(picture, dpi=100)


def photograph(release, pattern, picture):
    """The part of a report that matches `pattern`, in the report's own styles."""
    report = (release / "confidential" / "report.html").read_text(encoding="utf-8")
    head, body = report.split("<body>")
    page, shot = Path("part.html").resolve(), Path("part.png").resolve()
    page.write_text(f"{head}<body>{re.search(pattern, body, re.DOTALL)[0]}", encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={page.parent / 'profile'}", f"--window-size={WINDOW}", f"--screenshot={shot}"]
    subprocess.run([BROWSER, *flags, page.as_uri()], check=True, capture_output=True)
    image = Image.open(shot).convert("RGB")
    *_, bottom = ImageChops.invert(image).getbbox()
    image = image.crop((0, 0, image.width, bottom + MARGIN))
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(picture, optimize=True)


if __name__ == "__main__":
    if BROWSER is None:
        sys.exit("Install Chromium or Chrome, and put it on the PATH.")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        follow_the_page()
        draw_maps(Path("trial"), IMAGES / "tutorial-maps.png")
        photograph(Path("trial"), r"<h1>.*?</section>", IMAGES / "tutorial-report.png")
        photograph(Path("release"), r"<h2[^>]*>Extra smoothing.*?</div>", IMAGES / "tutorial-rounds.png")
