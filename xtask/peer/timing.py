"""Times HCIPy on the Princeton instrument for `cargo xtask bench --peer`, and compares its answers with darkhole's.

The folder holds influence.txt, and darkhole's field.fits and jacobian.fits for the command in command.txt. Each line
of the output is a name and a number.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage, special
from twin import Complex, Mirror, Real, Twin, distance

BAND_NM, SAMPLES, FRAMES_OF_A_RUN = 635.0, 256, 130


def ripple() -> Real:
    """`Ripple()`: six openings over 0.7 D that follow a Kaiser window with β = 12."""
    x = (np.arange(16 * SAMPLES) + 0.5) / (8 * SAMPLES) - 1
    period = 0.7 * SAMPLES / 6
    half = special.i0(12 * np.sqrt(1 - x**2)) / special.i0(12) * period / 2
    bottoms = np.arange(SAMPLES)[:, None, None] - SAMPLES / 2 - (np.arange(6)[:, None] - 2.5) * period
    shared = np.clip(np.minimum(bottoms + 1, half) - np.maximum(bottoms, -half), 0, None)
    return np.asarray(shared.sum(1).reshape(SAMPLES, SAMPLES, 16).mean(2))


def timed(work: Callable[[], Complex]) -> tuple[float, Complex]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def measured_influence(folder: Path) -> tuple[Callable[[Real, Real], Real], float]:
    """The function in influence.txt, of (x, y) in pitches, and how far it reaches."""
    image = np.loadtxt(folder / "influence.txt")
    spline, middle = ndimage.spline_filter(image, mode="mirror"), (len(image) - 1) / 2

    def influence(x: Real, y: Real) -> Real:
        return np.asarray(ndimage.map_coordinates(spline, [10 * y + middle, 10 * x + middle], prefilter=False))

    return influence, middle / 10


def main(folder: Path) -> None:
    influence, reach_pitches = measured_influence(folder)
    twin = Twin(
        wavelength_nm=BAND_NM,
        diameter_mm=10,
        padding=52,  # The same grid of 360 samples as darkhole's.
        mirrors=[Mirror(32, 300, ahead_mm, influence, reach_pitches) for ahead_mm in (870, 533)],
        camera_size=(97, 65),
        pixels_per_lambda_d=4,
        mask=ripple(),
    )
    hole = (abs(abs(twin.camera.x) - 8.5) < 1.51) & (abs(twin.camera.y) < 2.01)
    command = np.loadtxt(folder / "command.txt").ravel()
    field = twin.field(command, BAND_NM)

    def poked(actuator: int) -> Complex:
        step = np.zeros_like(command)
        step[actuator] = 1e-4
        return np.asarray((twin.field(command + step, BAND_NM) - field)[hole] / 1e-4)

    frames_s = [timed(partial(twin.field, command * scale, BAND_NM))[0] for scale in np.linspace(1, 2, FRAMES_OF_A_RUN)]
    pokes_s, by_pokes = timed(lambda: np.array([poked(actuator) for actuator in range(len(command))]))
    adjoint_s, by_adjoint = timed(lambda: twin.adjoint_jacobian(command, BAND_NM, hole))
    our_field, our_jacobian = (fits.getdata(folder / f"{name}.fits").astype(float) for name in ("field", "jacobian"))
    our_jacobian = our_jacobian[:, 0, 0] + 1j * our_jacobian[:, 0, 1]
    figures = {
        "field_s": np.median(frames_s),
        "frames_s": sum(frames_s),
        "pokes_s": pokes_s,
        "adjoint_s": adjoint_s,
        "field_error": distance((our_field[0, 0] + 1j * our_field[0, 1]).ravel()[hole], field[hole]),
        "pokes_error": distance(our_jacobian, by_pokes),
        "adjoint_error": distance(our_jacobian, by_adjoint),
    }
    for name, value in figures.items():
        print(name, value)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
