"""The segments' sensitivity matrix against HCIPy's segmented mirror. `$DARKHOLE` names the binary."""

import csv
import os
import subprocess

import hcipy
import numpy as np
from astropy.io import fits
from scipy.optimize import brentq
from twin import Mirror, Twin, distance

WAVELENGTH_NM, DIAMETER_MM, BAND_NM, SAMPLES = 700.0, 6.0, 740.0, 96
CAMERA, SCALE, HOLE = (31, 31), 2.5, (2.4, 5.5)
RINGS, GAP = 2, 0.02


def segmented():
    """HCIPy's hexagons, with a row along x and their outer corners on the circle, and each one's centre."""
    pitch = brentq(lambda pitch: np.hypot(RINGS * pitch + (pitch - GAP) / 2, (pitch - GAP) / 12**0.5) - 0.5, 0.1, 0.5)
    centres = hcipy.make_hexagonal_grid(pitch, RINGS, pointy_top=True)
    hexagon = hcipy.make_hexagonal_aperture((pitch - GAP) / 0.75**0.5)
    return *hcipy.make_segmented_aperture(hexagon, centres, return_segments=True), centres.points, pitch - GAP


def test_the_matrix_of_pistons_and_tilts_agrees(tmp_path):
    command = np.random.default_rng(1).normal(0, 12, (1, 14, 14))
    np.save(tmp_path / "command.npy", command)
    (tmp_path / "recipe.ron").write_text(f"""Experiment(
        instrument: Instrument(
            wavelength_nm: {WAVELENGTH_NM}, bands_nm: [{BAND_NM}],
            pupil: (diameter_mm: {DIAMETER_MM}, samples: {SAMPLES}, aperture: Hexagons(rings: {RINGS}, gap: {GAP})),
            mirrors: [(actuators: 14, pitch_um: 450, distance_to_pupil_mm: 250, influence: Gaussian(coupling: 0.15))],
            coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.8)),
            camera: (size: {CAMERA}, pixels_per_lambda_d: {SCALE}),
            disturbances: [(modes: Pistons(), law: Walk(nm_per_root_s: 0)), (modes: Tilts(), law: Walk(nm_per_root_s: 0))],
        ),
        dark_hole: Annulus(radius: {HOLE}), start: "command.npy", stop: (frames: 1),
    )""")
    for arguments in (["run", "recipe.ron", "--out", "run"], ["assess", "run"]):
        subprocess.run([os.path.abspath(os.environ["DARKHOLE"]), *arguments], cwd=tmp_path, check=True)
    matrix = fits.getdata(tmp_path / "run/sensitivity.fits")
    modes = list(csv.DictReader((tmp_path / "run/tolerances.csv").read_text().splitlines()))

    pupil = hcipy.make_pupil_grid(SAMPLES)
    aperture, segments, centres, width = segmented()
    aperture, stop = (hcipy.evaluate_supersampled(shape, pupil, 8) for shape in (aperture, hcipy.make_circular_aperture(0.8)))
    twin = Twin(
        wavelength_nm=WAVELENGTH_NM,
        diameter_mm=DIAMETER_MM,
        padding=32,
        mirrors=[Mirror(14, 450, 250, lambda x, y: 0.15 ** (x**2 + y**2))],
        camera_size=CAMERA,
        pixels_per_lambda_d=SCALE,
        aperture=np.asarray(aperture.shaped),
        stop=np.asarray(stop.shaped),
    )
    twin.coronagraph = hcipy.VortexCoronagraph(twin.grid, 4)
    radius = np.hypot(twin.camera.x, twin.camera.y)
    hole = (radius >= HOLE[0]) & (radius <= HOLE[1])
    # The aperture has the grey edges, so a segment moves the whole of each sample that it touches.
    touched = [hcipy.evaluate_supersampled(segment, pupil, 8).shaped > 0 for segment in segments]
    on_grid = [hcipy.Field(np.pad(samples, 32).ravel().astype(float), twin.grid) for samples in touched]
    primary, plain = hcipy.SegmentedDeformableMirror(hcipy.ModeBasis(on_grid)), twin.aperture

    def field(mode):
        offsets = np.linalg.norm(centres - [float(mode["x_diameters"]), float(mode["y_diameters"])], axis=1)
        segment = offsets.argmin()
        assert offsets[segment] < 1e-3
        # A nanometre of wavefront is half of one of surface. Across a hexagon, x has the variance 5/72 of its width².
        slopes = 0.5e-9 / (width * twin.diameter * (5 / 72) ** 0.5) * np.equal(mode["kind"], ["tilt x", "tilt y"])
        # HCIPy tilts a segment about the middle of its samples, which is not quite the hexagon's.
        pivot = twin.grid.points[on_grid[segment] > 0].mean(axis=0) - centres[segment] * twin.diameter
        primary.flatten()
        primary.set_segment_actuators(segment, 0.5e-9 * (mode["kind"] == "piston") + slopes @ pivot, *slopes)
        twin.aperture = plain * 1j * primary.phase_for(BAND_NM * 1e-9)
        return twin.field(command, BAND_NM)[hole]

    fields = np.array([field(mode) for mode in modes])
    expected = (fields.conj() @ fields.T).real / fields.shape[1]
    errors = [distance(matrix[part, part], expected[part, part]) for part in (slice(19), slice(19, None), slice(None))]
    print("pistons {:.1e}, tilts {:.1e}, all {:.1e}".format(*errors))
    # HCIPy's edges are grey only to an eighth of a sample.
    assert len(modes) == 57 and errors[0] < 3e-3 and errors[2] < 1e-2
