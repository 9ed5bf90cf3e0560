"""Dig with an HCIPy model of a coronagraph that darkhole cannot describe: two Lyot stages, one after the other.

darkhole is told only the sizes of the mirror and the camera, and pokes the model for the rest. The bench is the same
optics with errors that the model does not know. Run it with `python hcipy_model.py`.
"""

import hcipy
import numpy as np
from numpy.typing import NDArray

import darkhole

WAVELENGTH_NM = 635.0
ACTUATORS = 14
CAMERA_PIXELS, PIXELS_PER_LAMBDA_D, PEAK_COUNTS_PER_S = 31, 2.5, 1e11

RECIPE = {
    "instrument": {
        "wavelength_nm": WAVELENGTH_NM,
        "mirrors": [{"actuators": ACTUATORS, "max_height_nm": 200}],
        "camera": {
            "size": (CAMERA_PIXELS, CAMERA_PIXELS),
            "pixels_per_lambda_d": PIXELS_PER_LAMBDA_D,
            "peak_counts_per_s": PEAK_COUNTS_PER_S,
            "read_noise_counts": 2,
        },
    },
    "dark_hole": {"Sector": {"radius": (3.0, 5.0), "angle_deg": (-60, 60)}},
    "stop": {"iterations": 12},
}


class TwoLyotStages:
    """Lengths across the beam are in pupil diameters, and wavelengths in units of `WAVELENGTH_NM`."""

    def __init__(self) -> None:
        self.grid = hcipy.make_pupil_grid(48)
        self.aperture = disc(1, self.grid)
        influence = hcipy.make_gaussian_influence_functions(self.grid, ACTUATORS, 1 / (ACTUATORS - 1))
        self.mirror = hcipy.DeformableMirror(influence)
        spot_grid = hcipy.make_focal_grid(q=4, num_airy=2.5)
        spot, stops = 1 - disc(4, spot_grid), [disc(0.9, self.grid), disc(0.8, self.grid)]
        self.stages = hcipy.OpticalSystem([hcipy.LyotCoronagraph(self.grid, spot, stop) for stop in stops])
        pixels = hcipy.make_pupil_grid(CAMERA_PIXELS, CAMERA_PIXELS / PIXELS_PER_LAMBDA_D)
        self.lens = hcipy.FraunhoferPropagator(self.grid, pixels)
        # darkhole's unit of field: that of the star's peak without the spots.
        self.unmasked = self.aperture * stops[0] * stops[1]

    def field(self, command: NDArray[np.float64], wavelength_nm: float) -> NDArray[np.complex128]:
        """The one method that darkhole needs: the camera's field in √contrast, for heights of (mirror, y, x) in nm."""
        wavelength = wavelength_nm / WAVELENGTH_NM
        self.mirror.actuators = command[0].ravel() / WAVELENGTH_NM
        image = self.lens(self.stages(self.mirror(hcipy.Wavefront(self.aperture, wavelength))))
        peak = np.sum(self.unmasked * self.grid.weights) / wavelength
        return np.asarray(image.electric_field.shaped / peak)


def disc(diameter: float, grid: hcipy.Grid) -> hcipy.Field:
    return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), grid, 4)


class Bench:
    """The optics with a rough surface, uneven actuators and a noisy camera. Call your own devices instead."""

    def __init__(self, seed: int) -> None:
        self.optics, self.random = TwoLyotStages(), np.random.default_rng(seed)
        surface_nm = self.random.normal(0, 3, self.optics.grid.size)
        self.optics.aperture = self.optics.aperture * np.exp(4j * np.pi * surface_nm / WAVELENGTH_NM)
        self.gains = self.random.normal(1, 0.1, (1, ACTUATORS, ACTUATORS))

    def set_mirrors(self, heights_nm: list[NDArray[np.float64]]) -> None:
        self.heights_nm = self.gains * heights_nm

    def expose(self, seconds: float, wavelength_nm: float) -> NDArray[np.float64]:
        counts = abs(self.optics.field(self.heights_nm, wavelength_nm)) ** 2 * PEAK_COUNTS_PER_S * seconds
        return self.random.poisson(counts) + self.random.normal(0, 2, counts.shape)


if __name__ == "__main__":
    result = darkhole.run(RECIPE, model=TwoLyotStages(), backend=Bench(seed=1))
    contrast = result.history["contrast_measured"]
    print(f"from {contrast[0]:.1e} to {contrast[-1]:.1e} in {result.summary['frames']} frames: {result.path}")
