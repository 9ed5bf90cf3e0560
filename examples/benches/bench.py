"""A bench for darkhole in Python: `darkhole run python.ron`.

To connect a laboratory, give `Bench` your own devices and keep the rest. As it stands it
simulates instrument.ron: one bumpy mirror in a square pupil, which is dark off its axes.
"""

import contextlib
import json
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

ACTUATORS, WIDTH, HEIGHT = 16, 49, 25


def centred(count: int) -> NDArray[np.float64]:
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


class Bench:
    def __init__(self) -> None:
        self.random = np.random.default_rng(1)
        self.pupil = centred(64) / 64  # in diameters
        self.influence = 0.2 ** ((self.pupil[:, None] * ACTUATORS - centred(ACTUATORS)) ** 2)
        self.bumps_nm = self.random.normal(0, 2, (ACTUATORS, ACTUATORS))
        self.heights_nm = np.zeros_like(self.bumps_nm)

    def set_mirror(self, heights_nm: NDArray[np.float64]) -> None:
        """Takes [row, column], and returns once the mirror has settled."""
        self.heights_nm = heights_nm

    def expose(self, seconds: float, wavelength_nm: float) -> NDArray[np.float64]:
        """Gives counts as [row, column]. NaN marks a bad pixel."""
        surface_nm = self.influence @ (self.heights_nm + self.bumps_nm) @ self.influence.T
        lens_y, lens_x = (
            np.exp(-2j * np.pi * np.outer(centred(pixels) / 3 * 635 / wavelength_nm, self.pupil))
            for pixels in (HEIGHT, WIDTH)
        )
        field = lens_y @ np.exp(4j * np.pi * surface_nm / wavelength_nm) @ lens_x.T / 64**2
        return np.asarray(self.random.poisson(1e10 * seconds * abs(field) ** 2), dtype=np.float64)


def answer(bench: Bench, request: dict[str, Any]) -> dict[str, Any]:
    match request["op"]:
        case "hello":
            return {"protocol": 1, "mirrors": [[ACTUATORS, ACTUATORS]], "frame": [WIDTH, HEIGHT]}
        case "set_mirrors":
            bench.set_mirror(np.reshape(request["heights_nm"][0], (ACTUATORS, ACTUATORS)))
            return {}
        case "expose":
            return {"counts": bench.expose(request["seconds"], request["wavelength_nm"]).ravel().tolist()}
        case "close":
            return {}
    raise ValueError(f"unknown op {request['op']}")


def serve() -> None:
    replies = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # A stray print must not look like a reply.
        bench = Bench()
        for line in sys.stdin:
            try:
                reply = answer(bench, json.loads(line))
            except (OSError, RuntimeError, ValueError) as error:  # darkhole tries again. Any other ends the run.
                reply = {"error": str(error)}
            print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve()
