"""An instrument modelled with HCIPy under darkhole's conventions, to compare answers and times with."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import hcipy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


@dataclass
class Mirror:
    actuators: int
    pitch_um: float
    distance_to_pupil_mm: float
    influence: Callable[[Real, Real], Real]
    """Of (x, y) in pitches."""
    reach_pitches: float = 4.0
    rotation_deg: float = 0.0
    offset_pitches: tuple[float, float] = (0.0, 0.0)

    def on(self, grid: Any) -> Any:
        """The mirror as HCIPy holds one: a sparse matrix with a column for each actuator."""
        axis = grid.separated_coords[0] / (self.pitch_um * 1e-6)
        turn = np.exp(1j * np.radians(self.rotation_deg))
        places = np.arange(self.actuators) - (self.actuators - 1) / 2
        centres = (places[None, :] + 1j * places[:, None]).ravel() * turn + complex(*self.offset_pitches)
        heights, samples = [], []
        for centre in centres:
            columns, rows = (np.flatnonzero(abs(axis - at) < self.reach_pitches) for at in (centre.real, centre.imag))
            own = (axis[columns][None, :] + 1j * axis[rows][:, None] - centre).ravel() / turn
            heights.append(self.influence(own.real, own.imag))
            samples.append(np.add.outer(rows * len(axis), columns).ravel())
        owners = np.repeat(np.arange(len(centres)), [len(part) for part in samples])
        entries = np.concatenate(heights), (np.concatenate(samples), owners)
        matrix = sparse.csc_matrix(entries, shape=(grid.size, len(centres)))
        matrix.eliminate_zeros()
        return hcipy.DeformableMirror(hcipy.ModeBasis(matrix, grid))


class Twin:
    """Masks are images over D, and `padding` more samples lie on each side of them."""

    def __init__(
        self,
        *,
        wavelength_nm: float,
        diameter_mm: float,
        padding: int,
        mirrors: Sequence[Mirror],
        camera_size: tuple[int, int],
        pixels_per_lambda_d: float,
        aperture: Real | None = None,
        mask: Real | None = None,
        stop: Real | None = None,
    ) -> None:
        samples = next(len(image) for image in (aperture, mask) if image is not None)
        self.diameter = diameter_mm * 1e-3
        self.lambda_d = wavelength_nm * 1e-9 / self.diameter
        self.grid = hcipy.make_pupil_grid(samples + 2 * padding, self.diameter * (1 + 2 * padding / samples))
        self.aperture, self.mask, self.stop = (
            self.grid.ones() if image is None else hcipy.Field(np.pad(image, padding).ravel(), self.grid)
            for image in (aperture, mask, stop)
        )
        self.peak = float(np.sum(self.aperture * self.mask * self.stop * self.grid.weights))
        self.mirrors = [mirror.on(self.grid) for mirror in mirrors]
        planes = [0.0, *(mirror.distance_to_pupil_mm * 1e-3 for mirror in mirrors), 0.0]
        if aperture is None:
            planes[0] = planes[1]  # Free space leaves an unbounded wave as it is.
        self.legs = [self.free_space(distance) for distance in -np.diff(planes)]
        self.camera = hcipy.make_uniform_grid(camera_size, np.array(camera_size) / pixels_per_lambda_d)
        self.lens = hcipy.FraunhoferPropagator(self.grid, self.camera.scaled(self.lambda_d))
        self.coronagraph: Any = lambda light: light

    def free_space(self, distance: float) -> Callable[[Any], Any]:
        if distance == 0:
            return lambda light: light
        propagator = hcipy.FresnelPropagator(self.grid, distance, num_oversampling=1, zero_padding=1)

        def travel(light: Any) -> Any:
            light = propagator(light)
            light.electric_field *= np.exp(-1j * light.wavenumber * distance)  # darkhole leaves out the piston.
            return light

        return travel

    def leaving_mirrors(self, command_nm: Real, wavelength: float) -> Iterator[Any]:
        light = hcipy.Wavefront(self.aperture.astype(complex), wavelength)
        ends = np.cumsum([mirror.num_actuators for mirror in self.mirrors])
        for mirror, heights, leg in zip(self.mirrors, np.split(command_nm.ravel(), ends[:-1]), self.legs):
            mirror.actuators = heights * 1e-9
            light = mirror(leg(light))
            yield light

    def field(self, command_nm: Real, band_nm: float) -> Complex:
        """The camera's field in √contrast, row by row."""
        *_, light = self.leaving_mirrors(command_nm, band_nm * 1e-9)
        light = self.legs[-1](light)
        light.electric_field *= self.mask
        light = self.coronagraph(light)
        light.electric_field *= self.stop
        return np.asarray(self.lens(light).electric_field * (1j * band_nm * 1e-9 / self.peak))

    def adjoint_jacobian(self, command_nm: Real, band_nm: float, hole: NDArray[np.bool_]) -> Complex:
        """(actuator, pixel), by sending each pixel back to the mirrors. Only for a shaped pupil."""
        wavelength = band_nm * 1e-9
        sources = [4j * np.pi / band_nm * light.electric_field for light in self.leaving_mirrors(command_nm, wavelength)]
        reflections = [np.exp(4j * np.pi / wavelength * mirror.surface) for mirror in self.mirrors]
        transposes = [mirror.influence_functions.transformation_matrix.T.tocsr() for mirror in self.mirrors]
        axis = self.grid.separated_coords[0] * self.lambda_d / wavelength
        pupil = self.mask * self.grid.weights / self.peak
        columns = []
        for x, y in self.camera.points[hole]:
            wave = np.outer(np.exp(-2j * np.pi * y * axis), np.exp(-2j * np.pi * x * axis)).ravel()
            light, parts = hcipy.Wavefront(pupil * wave, wavelength), []
            for index in reversed(range(len(self.mirrors))):
                light = self.legs[index + 1](light)
                product = np.asarray(light.electric_field * sources[index])
                parts.append(transposes[index] @ product.real + 1j * (transposes[index] @ product.imag))
                light.electric_field *= reflections[index]
            columns.append(np.concatenate(parts[::-1]))
        return np.transpose(columns)


def distance(found: Complex, expected: Complex) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
