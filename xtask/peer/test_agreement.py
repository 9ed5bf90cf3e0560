"""darkhole's fields and Jacobians against HCIPy's. `$DARKHOLE` names the binary."""

import os
import subprocess

import hcipy
import numpy as np
import pytest
from astropy.io import fits
from twin import Mirror, Twin, distance

WAVELENGTH_NM, DIAMETER_MM, BANDS_NM = 700.0, 6.0, (630.0, 790.0)
CAMERA, SCALE, HOLE = (38, 31), 2.5, (2.4, 5.5)


def gaussian(x, y):
    return 0.15 ** (x**2 + y**2)


def lopsided(x, y):
    return np.exp(-1.4 * x**2 - 2.0 * y**2 + 0.5 * x * y) * (1 + 0.25 * x - 0.2 * y)


def dimple(x, y):
    """A hybrid Lyot mask: grey, with a phase, and off the axis."""
    return 1 + (0.3 * np.exp(2j) - 1) * np.exp(-((np.hypot(x - 0.2, 1.1 * y) / 2) ** 4))


def babinet(twin, transmission):
    focal = hcipy.make_uniform_grid([240, 240], [10, 10])
    mask = hcipy.Field(np.asarray(transmission(focal), complex), focal.scaled(twin.lambda_d))
    return hcipy.LyotCoronagraph(twin.grid, mask)


def spot(focal):
    return 1 - hcipy.evaluate_supersampled(hcipy.make_circular_aperture(4.4), focal, 8)


# The recipe's words, HCIPy's element, and how closely HCIPy's sampled focal plane lets them agree.
CORONAGRAPHS = {
    "none": (None, None, 1e-5),
    "lyot": ("Lyot(spot_radius: 2.2,", lambda twin: babinet(twin, spot), 1e-3),
    "hybrid": (
        'Complex(files: ["dimple.npy"], pixels_per_lambda_d: 8,',
        lambda twin: babinet(twin, lambda focal: dimple(focal.x, focal.y)),
        1e-5,
    ),
    "vortex 2": ("Vortex(charge: 2,", lambda twin: hcipy.VortexCoronagraph(twin.grid, 2), 3e-4),
    "vortex -4": ("Vortex(charge: -4,", lambda twin: hcipy.VortexCoronagraph(twin.grid, -4), 3e-4),
    "vortex 8": ("Vortex(charge: 8,", lambda twin: hcipy.VortexCoronagraph(twin.grid, 8), 3e-4),
    "four-quadrant": ("FourQuadrant(", lambda twin: hcipy.FQPMCoronagraph(twin.grid), 1e-2),
}


def darkhole(verb, folder):
    arguments = [verb, "recipe.ron", "--command", "command.npy", "--out", f"{verb}.fits"]
    subprocess.run([os.path.abspath(os.environ["DARKHOLE"]), *arguments], cwd=folder, check=True)
    return fits.getdata(folder / f"{verb}.fits").astype(float)


@pytest.mark.parametrize("name", CORONAGRAPHS)
@pytest.mark.parametrize("samples, is_measured", [(72, False), (67, True)])
def test_fields_and_jacobians_agree(name, samples, is_measured, tmp_path):
    words, element, tolerance = CORONAGRAPHS[name]
    pupil = hcipy.make_pupil_grid(samples)
    shapes = {
        "aperture": hcipy.make_obstructed_circular_aperture(1, 0.15, 3, 0.02) if is_measured else None,
        "mask": lambda grid: hcipy.make_circular_aperture(1)(grid) * np.exp(-2 * grid.x**2 - (grid.y - 0.1) ** 2),
        "stop": hcipy.make_obstructed_circular_aperture(0.8, 0.25, 1, 0.08) if words else None,
    }
    images = {
        plane: np.asarray(hcipy.evaluate_supersampled(shape, pupil, 4).shaped) for plane, shape in shapes.items() if shape
    }
    fine = np.arange(-48, 49) / 12
    files = {
        **images,
        "influence": lopsided(*np.meshgrid(fine, fine)),
        "dimple": dimple(*np.meshgrid(np.arange(-40, 41) / 8, np.arange(-38, 39) / 8)),
        "command": np.random.default_rng(1).normal(0, 12, (2, 14, 14)),
    }
    for stem, values in files.items():
        np.save(tmp_path / f"{stem}.npy", values)

    influence = lopsided if is_measured else gaussian
    mirrors = [
        Mirror(14, 450, 250, influence, rotation_deg=-11, offset_pitches=(0.4, -0.25)),
        Mirror(14, 480, -300, influence, rotation_deg=270, offset_pitches=(-0.6, 0.1)),
    ]
    from_file = 'File("influence.npy"), influence_samples_per_pitch: 12, influence_centre: (48, 48)'
    in_words = from_file if is_measured else "Gaussian(coupling: 0.15)"
    listed = ", ".join(
        f"(actuators: 14, pitch_um: {mirror.pitch_um}, distance_to_pupil_mm: {mirror.distance_to_pupil_mm}, "
        f"rotation_deg: {mirror.rotation_deg}, offset_pitches: {mirror.offset_pitches}, influence: {in_words})"
        for mirror in mirrors
    )
    planes = ", ".join(f'{plane}: File("{plane}.npy")' for plane in ("aperture", "mask") if plane in images)
    coronagraph = f'{words} stop: File("stop.npy"))' if words else "None"
    (tmp_path / "recipe.ron").write_text(f"""Experiment(
        instrument: Instrument(
            wavelength_nm: {WAVELENGTH_NM}, bands_nm: {list(BANDS_NM)}, mirrors: [{listed}], coronagraph: {coronagraph},
            pupil: (diameter_mm: {DIAMETER_MM}, samples: {samples}, {planes}),
            camera: (size: {CAMERA}, pixels_per_lambda_d: {SCALE}),
        ),
        dark_hole: Annulus(radius: {HOLE}),
    )""")
    fields, jacobian = darkhole("field", tmp_path), darkhole("jacobian", tmp_path)

    twin = Twin(
        wavelength_nm=WAVELENGTH_NM,
        diameter_mm=DIAMETER_MM,
        padding=44,
        mirrors=mirrors,
        camera_size=CAMERA,
        pixels_per_lambda_d=SCALE,
        **images,
    )
    if element:
        twin.coronagraph = element(twin)
    radius = np.hypot(twin.camera.x, twin.camera.y)
    hole = (radius >= HOLE[0]) & (radius <= HOLE[1])
    command, direction = files["command"], np.random.default_rng(2).normal(size=(2, 14, 14))
    along = np.tensordot(direction.ravel(), jacobian, 1)
    for band, band_nm in enumerate(BANDS_NM):
        ahead, here, behind = (twin.field(command + step * direction, band_nm)[hole] for step in (1e-3, 0, -1e-3))
        field_error = distance((fields[band, 0] + 1j * fields[band, 1]).ravel()[hole], here)
        jacobian_error = distance(along[band, 0] + 1j * along[band, 1], (ahead - behind) / 2e-3)
        print(f"{name} at {band_nm} nm: field {field_error:.1e}, Jacobian {jacobian_error:.1e}")
        # An influence file is interpolated, and its Jacobian is allowed 2e-3.
        assert field_error < tolerance + 2e-4 * is_measured
        assert jacobian_error < tolerance + 3e-3 * is_measured
