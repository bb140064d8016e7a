"""Reading back what a matplotlib axes holds."""

import numpy as np
from matplotlib.path import Path


def line(ax, label):
    return next(line.get_xydata() for line in ax.lines if line.get_label() == label)


def runs(ax):
    return np.array(next(c for c in ax.collections if c.get_gid() == "runs").get_segments())


def is_shaded(ax, point):
    regions = [c for c in ax.collections if c.get_gid() == "forbidden"]
    outlines = [region.get_paths()[0].to_polygons() for region in regions]  # some are holes
    return any(sum(Path(edge).contains_point(point) for edge in each) % 2 for each in outlines)
