"""Fit the geoid from scattered heights. Usage: python examples/geoid.py [egm96_15.gtx]

EGM96 (NASA GSFC and NIMA) ships in Debian's proj-data. Without it, a generated field is used.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from tkernel_torch.sphere import SphereField

rng = np.random.default_rng(0)
lat = np.degrees(np.arcsin(rng.uniform(-1, 1, 60_000)))  # uniform over the globe
lon = rng.uniform(-180, 180, 60_000)

folder = os.environ.get("TKERNEL_DATA", "/usr/share/proj")
path = Path(sys.argv[1] if len(sys.argv) > 1 else f"{folder}/egm96_15.gtx")
if path.exists() or len(sys.argv) > 1:
    name = "EGM96 geoid"
    grid = np.fromfile(path, ">f4", offset=40).reshape(721, 1440)
    lat, lon = np.round(4 * lat) / 4, np.round(4 * lon) / 4  # the grid's nearest nodes
    height = grid[(4 * lat + 360).astype(int), (4 * lon + 720).astype(int) % 1440]
else:
    name = "generated field (EGM96 not found)"
    north, east = np.radians(lat), np.radians(lon)
    xyz = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    height = sum(30 / k * np.sin(k / 2 * xyz @ rng.normal(size=3) + k) for k in range(1, 30))

field = SphereField(lmax=40).fit(lat=lat[:50_000], lon=lon[:50_000], values=height[:50_000])
error = field.predict(lat=lat[50_000:], lon=lon[50_000:]) - height[50_000:]
print(
    f"{name}: spread {height.std():.1f} m, error on new points {np.sqrt(np.mean(error**2)):.2f} m"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4), width_ratios=[2, 1], layout="tight")
field.plot_map(left, label="height (m)").set_title(name)
field.plot_spectrum(right)
figure.savefig("geoid.png")
print("wrote geoid.png")
