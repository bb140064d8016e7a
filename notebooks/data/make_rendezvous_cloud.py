"""The recipe for rendezvous_cloud.csv: a synthetic cloud, not flight data.

A chaser waits 600 m behind its target, then burns 0.6 m/s to close in and coasts for 500 s. The
burn points wrongly by 14 degrees (one sigma, in the orbit plane), and in 30% of the runs one
thruster of four stays shut, which costs a quarter of the impulse. Navigation errors come on top.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

RATE = 1.131e-3  # rad/s: a circular orbit about 400 km up
HEADER = "x [m],y [m],z [m],vx [m/s],vy [m/s],vz [m/s]"


def cloud(particles: int = 1000, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    speed = 0.6 * np.where(rng.random(particles) < 0.3, 0.75, 1) * rng.normal(1, 0.01, particles)
    angle = np.radians(rng.normal(-30, 14, particles))
    states = rng.normal([0, -600, 0, 0, 0, 0], [2, 2, 2, 0.004, 0.004, 0.01], (particles, 6))
    states[:, 3:5] += speed[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
    A = np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * RATE**2, 2 * RATE, -2 * RATE, -(RATE**2)
    return states @ expm(500 * A).T


if __name__ == "__main__":
    path = Path(__file__).with_name("rendezvous_cloud.csv")
    np.savetxt(
        path, cloud(), fmt=["%.2f"] * 3 + ["%.5f"] * 3, delimiter=",", header=HEADER, comments=""
    )
