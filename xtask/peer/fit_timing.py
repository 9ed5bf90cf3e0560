"""Times a fit's cost and gradient in HCIPy for `cargo xtask bench --fit`, and compares the answer with darkhole's.

The folder holds influence.txt, the run folder `run`, and darkhole's derivative by the gains in gradient.fits. Each line
of the output is a name and a number.
"""

import sys
import time
from pathlib import Path
from typing import Any

import hcipy
import numpy as np
from astropy.io import fits
from timing import measured_influence
from twin import Mirror, Real, Twin

BAND_NM, SAMPLES, PEAK_COUNTS, DISTANCES_MM = 635.0, 120, 1e10, (0.0, -200.0)


def disc(diameter: float, grid: Any) -> Real:
    return np.asarray(hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), grid, 8).shaped)


class Cost:
    """Half the sum of the squared residuals, with its gradient by the gains and by each sample of each map."""

    def __init__(self, folder: Path) -> None:
        (influence, reach_pitches), pupil = measured_influence(folder), hcipy.make_pupil_grid(SAMPLES)
        self.twin = twin = Twin(
            wavelength_nm=BAND_NM,
            diameter_mm=6.9,
            padding=20,  # The same grid of 160 samples as darkhole's.
            mirrors=[Mirror(24, 300, ahead_mm, influence, reach_pitches) for ahead_mm in DISTANCES_MM],
            camera_size=(64, 60),
            pixels_per_lambda_d=3,
            aperture=disc(1, pupil),
            stop=disc(0.75, pupil),
        )
        focal = hcipy.make_uniform_grid([96, 96], [6.6, 6.6])
        twin.coronagraph = hcipy.LyotCoronagraph(
            twin.grid, hcipy.Field(1 - disc(6.4, focal).ravel(), focal.scaled(twin.lambda_d))
        )
        self.returns = [twin.free_space(distance) for distance in np.diff([0, *DISTANCES_MM, 0]) * 1e-3]
        self.transposes = [mirror.influence_functions.transformation_matrix.T.tocsr() for mirror in twin.mirrors]

    def of_frame(self, counts: Real, command_nm: Real) -> tuple[float, Real, Real]:
        twin, wavelength = self.twin, BAND_NM * 1e-9
        leaving = list(twin.leaving_mirrors(command_nm, wavelength))
        stopped = twin.coronagraph(twin.legs[-1](leaving[-1]))
        stopped.electric_field *= twin.stop
        image, scale = twin.lens(stopped), PEAK_COUNTS * (wavelength / twin.peak) ** 2
        excess = scale * abs(image.electric_field) ** 2 - counts.ravel()

        # HCIPy's `backward` is the adjoint under the grids' weights.
        image.electric_field *= 2 * scale * excess * twin.grid.weights / image.grid.weights
        light = twin.lens.backward(image)
        maps, gains = [np.imag(light.electric_field * stopped.electric_field.conj())], []
        light.electric_field *= twin.stop
        light = twin.coronagraph.backward(light)
        for index in reversed(range(len(leaving))):
            light = self.returns[index + 1](light)
            maps.append(4 * np.pi / BAND_NM * np.imag(light.electric_field * leaving[index].electric_field.conj()))
            gains.append(self.transposes[index] @ np.asarray(maps[-1]) * command_nm[index].ravel())
            light = twin.mirrors[index].backward(light)
        maps.append(np.real(self.returns[0](light).electric_field) * twin.aperture)
        return float(excess @ excess / 2), np.concatenate(gains[::-1]), np.array(maps)


def main(folder: Path) -> None:
    files = sorted((folder / "run/frames").iterdir())
    frames = [[fits.getdata(file, part).astype(float) for part in (0, "COMMAND")] for file in files]
    cost, times_s = Cost(folder), []
    for _ in range(5):
        start = time.perf_counter()
        total, gains, _maps = (sum(part) for part in zip(*(cost.of_frame(*frame) for frame in frames)))
        times_s.append(time.perf_counter() - start)
    ours = fits.getdata(folder / "gradient.fits")
    print("cost", total)
    print("gradient_s", np.median(times_s))
    print("gradient_error", np.linalg.norm(ours - gains) / np.linalg.norm(gains))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
