"""The simulator's frames of mixed light against plain sums of HCIPy's images. `$DARKHOLE` names the binary."""

import os
import subprocess

import hcipy
import numpy as np
import pytest
from astropy.io import fits
from twin import Mirror, Twin, distance

SAMPLES, CAMERA, WAVELENGTH_NM = 48, (30, 26), 700.0
COMMAND = np.random.default_rng(1).normal(0, 2, (1, 12, 12))
UNIT_PUPIL = hcipy.make_pupil_grid(SAMPLES)
APERTURE, STOP = (
    np.asarray(hcipy.evaluate_supersampled(hcipy.make_circular_aperture(size), UNIT_PUPIL, 4).shaped) for size in (1, 0.8)
)


def zernike(noll):
    return np.asarray(hcipy.zernike_noll(noll, grid=UNIT_PUPIL, radial_cutoff=False).shaped)


# Astigmatism of opposite signs in the two states, and a cross term that the stop does not remove.
JONES = {
    "xx": np.exp(0.05j * zernike(6)),
    "xy": 0.04j * zernike(5),
    "yx": 0.03 * zernike(5) + 0.01,
    "yy": 0.9 * np.exp(1j - 0.04j * zernike(6)),
}


class Bench:
    def __init__(self):
        mirror = Mirror(12, 520, 0, lambda x, y: 0.15 ** (x**2 + y**2))
        sizes = {"wavelength_nm": WAVELENGTH_NM, "diameter_mm": 6.0, "padding": 8, "camera_size": CAMERA}
        self.twin = Twin(mirrors=[mirror], pixels_per_lambda_d=2.5, aperture=APERTURE, stop=STOP, **sizes)
        self.vortices = {charge: hcipy.VortexCoronagraph(self.twin.grid, charge) for charge in (4, -4)}

    def image(self, nm=WAVELENGTH_NM, tilt=(0, 0), factor=1, charge=4):
        ramp = np.exp(2j * np.pi * WAVELENGTH_NM / nm * (tilt[0] * UNIT_PUPIL.x + tilt[1] * UNIT_PUPIL.y))
        entering = APERTURE * factor * ramp.reshape(APERTURE.shape)
        self.twin.aperture = hcipy.Field(np.pad(entering, 8).ravel(), self.twin.grid)
        self.twin.coronagraph = self.vortices.get(charge, lambda light: light)
        return abs(self.twin.field(COMMAND, nm)) ** 2


def normal(count):
    places, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(places, weights / weights.sum()))


def filter_sum(bench):
    places, weights = np.polynomial.legendre.leggauss(9)
    wavelengths = WAVELENGTH_NM * (1 + 0.075 * places)
    return np.average([bench.image(nm) for nm in wavelengths], 0, weights / wavelengths**2)


def jitter_sum(bench):
    return sum(a * b * bench.image(tilt=(0.1 * x, 0.1 * y)) for x, a in normal(5) for y, b in normal(5))


def disc_sum(bench):
    places, weights = np.polynomial.legendre.leggauss(3)
    tilts = 0.25 * np.sqrt((1 + places[:, None]) / 2) * np.exp(2j * np.pi * np.arange(9) / 9)
    return sum(weight / 18 * bench.image(tilt=(z.real, z.imag)) for ring, weight in zip(tilts, weights) for z in ring)


def mode_sum(bench):
    return sum(weight * bench.image(factor=np.exp(2j * np.pi * 4 * x / 700 * zernike(10))) for x, weight in normal(5))


def jones_sum(bench):
    light = (APERTURE * STOP) ** 2
    peak = sum(abs(np.average(element, weights=light)) ** 2 for element in JONES.values())
    return sum(bench.image(factor=element) for element in JONES.values()) / peak


def vector_sum(bench):
    return 0.998 * (bench.image() + bench.image(charge=-4)) / 2 + 0.002 * bench.image(charge=0)


def binary_sum(bench):
    return bench.image() + 0.01 * bench.image(tilt=(-8, 3))


MIXTURES = {
    "instrument.bandwidth=0.15": filter_sum,
    "instrument.star.jitter=0.1": jitter_sum,
    "instrument.star.diameter=0.5": disc_sum,
    "instrument.star.modes=[(noll: 10, jitter_nm: 4)]": mode_sum,
    "instrument.polarisation=Jones({})".format(", ".join(f'{n}: Image(file: "{n}.npy")' for n in JONES)): jones_sum,
    'instrument.coronagraph=Vortex(charge: 4, opposite_share: 0.5, leak: 0.002, stop: File("stop.npy"))': vector_sum,
    "instrument.star.neighbours=[(offset: (-8, 3), flux_ratio: 0.01)]": binary_sum,
}


@pytest.fixture(scope="module")
def bench():
    return Bench()


@pytest.mark.parametrize("setting", MIXTURES, ids=lambda setting: MIXTURES[setting].__name__)
def test_a_frame_is_the_sum_of_its_parts(setting, bench, tmp_path):
    for stem, values in {"aperture": APERTURE, "stop": STOP, "command": COMMAND, **JONES}.items():
        np.save(tmp_path / f"{stem}.npy", values)
    (tmp_path / "recipe.ron").write_text(f"""Experiment(
        instrument: Instrument(
            wavelength_nm: {WAVELENGTH_NM},
            pupil: (diameter_mm: 6, samples: {SAMPLES}, aperture: File("aperture.npy")),
            mirrors: [(actuators: 12, pitch_um: 520, influence: Gaussian(coupling: 0.15))],
            coronagraph: Vortex(charge: 4, stop: File("stop.npy")),
            camera: (size: {CAMERA}, pixels_per_lambda_d: 2.5, peak_counts_per_s: 1e10, exposure_s: 1, read_noise_counts: 0),
        ),
        dark_hole: Annulus(radius: (2, 5)),
        backend: Simulator(
            photon_noise: false, surface_error_nm: 0, amplitude_error: 0, mirror_gain_error: 0, actuator_gain_error: 0,
            offset_error_pitches: 0, rotation_error_deg: 0,
        ),
        start: "command.npy",
        stop: (frames: 1),
    )""")
    binary = os.path.abspath(os.environ["DARKHOLE"])
    subprocess.run([binary, "run", "recipe.ron", "--set", setting, "--out", "run", "--quiet"], cwd=tmp_path, check=True)
    found = fits.getdata(tmp_path / "run/frames/000000.fits").ravel() / 1e10
    expected, radius = MIXTURES[setting](bench), np.hypot(bench.twin.camera.x, bench.twin.camera.y)
    hole = (radius > 2) & (radius < 5)
    print(f"off by {distance(found[hole], expected[hole]):.1e}; one field by {distance(bench.image()[hole], expected[hole]):.1e}")
    assert distance(found[hole], expected[hole]) < 3e-3 < distance(bench.image()[hole], expected[hole]) / 5
