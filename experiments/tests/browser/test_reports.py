"""Reports in Chromium. `$DARKHOLE` names the command; the pictures are held against astropy and pandas."""

import base64
import io
import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib import colormaps
from PIL import Image
from playwright.sync_api import sync_playwright

SMALL = Path(__file__).parents[1] / "command_line" / "small.ron"
# Neither centred nor symmetric, so that a flip or a swap of axes shows.
LOPSIDED = ["dark_hole=Rectangle(x: (4, 6), y: (0, 2), sides: One)", "instrument.camera.star_pixel=(14, 5)"]


def darkhole(*words):
    return subprocess.run([os.environ["DARKHOLE"], "--quiet", *words], check=True, capture_output=True).stdout


def run(folder, *overrides):
    darkhole("run", SMALL, "--out", folder, *(f"--set={override}" for override in overrides))
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def visit(browser):
    """Opens a file with the network off. It may fetch nothing, and give no error."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 900})
    page, troubles = context.new_page(), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda message: troubles.append(message.text) if message.type == "error" else None)
    page.on("request", lambda request: None if request.is_navigation_request() else fetched.append(request.url))
    fetched = []

    def visit(path):
        page.goto(path.as_uri())
        return page

    yield visit
    assert not troubles
    assert all(url.startswith(("data:", "blob:")) for url in fetched)
    context.close()


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return run(tmp_path_factory.mktemp("noisy"), *LOPSIDED, "instrument.camera.read_noise_counts=3000")


def contrast_of(folder, frame):
    counts, header = fits.getdata(folder / f"frames/{frame:06}.fits", header=True)
    return counts / header["EXPTIME"] / fits.getheader(folder / "layout.fits")["PEAKRATE"]


def cells_of(image, shape):
    """The colours of a drawn map, with row 0 at the bottom as in the arrays."""
    source = image.evaluate("image => image.href.baseVal").split(",")[1]
    picture = Image.open(io.BytesIO(base64.b64decode(source))).resize(shape[::-1], Image.Resampling.NEAREST)
    return np.asarray(picture.convert("RGB"), dtype=float)[::-1]


def test_the_slider_shows_each_frame_on_a_log_scale_with_negative_pixels_darkest(visit, noisy):
    page = visit(noisy / "report.html")
    page.locator("#colours input").first.fill("-12")
    page.locator("#colours input").last.fill("-2")
    history = pd.read_csv(noisy / "history.csv")
    for iteration in (6, 2):
        page.locator("#iteration").fill(str(iteration))
        assert f"Iteration {iteration} of 6" in page.inner_text("#slider output")
        contrast = contrast_of(noisy, history.frames[iteration] - 1)
        assert (contrast < 0).any()
        expected = 255 * colormaps["inferno"]((np.log10(contrast.clip(1e-12, 1e-2)) + 12) / 10)[..., :3]
        drawn = cells_of(page.locator("#dark-hole image").nth(2), contrast.shape)
        assert abs(drawn - expected).max() < 16

    page.click("#play")
    page.wait_for_selector("output:has-text('Iteration 6 of 6')")


def test_the_outline_the_axes_and_the_readout_agree_with_the_layout(visit, noisy):
    page = visit(noisy / "report.html")
    hole = fits.getdata(noisy / "layout.fits") > 0
    measure = "element => { const b = element.getBBox(); return [b.x, b.y, b.width, b.height] }"
    image = page.locator("#dark-hole image").first
    left, top, width, height = image.evaluate(measure)
    cell, (rows, columns) = width / hole.shape[1], np.nonzero(hole)
    corner = left + cell * columns.min(), top + height - cell * (rows.max() + 1)
    size = cell * (np.ptp(columns) + 1), cell * (np.ptp(rows) + 1)
    assert page.locator("#dark-hole .hole").first.evaluate(measure) == pytest.approx([*corner, *size], abs=0.2)
    zero = page.locator("#dark-hole text[text-anchor=middle]").get_by_text("0", exact=True).first
    assert float(zero.get_attribute("x")) == pytest.approx(left + cell * 14.5, abs=0.1)

    box = image.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 24.5 / 33, box["y"] + box["height"] * (1 - 7.5 / 13))
    value, position = page.inner_text("#readout").split(" at ")
    assert position == "(5, 1)"
    assert float(value) == pytest.approx(contrast_of(noisy, 0)[7, 24], rel=0.06)


def test_every_measurement_is_on_the_curve_or_marked_as_negative(visit, noisy, tmp_path):
    folder = shutil.copytree(noisy, tmp_path / "run")
    measured = [1e-4, 1e-5, -2e-7, 0, np.nan, 3e-7, 1e-7]
    pd.read_csv(folder / "history.csv").assign(contrast_measured=measured).to_csv(folder / "history.csv", index=False)
    darkhole("report", folder)
    series = visit(folder / "report.html").locator("#contrast [data-series=measured]")
    assert (series.locator("circle").count(), series.locator("path").count()) == (4, 2)


def test_the_limit_the_parts_of_the_light_and_the_excursions_are_shown(visit, tmp_path):
    folder = run(tmp_path / "run", "backend.background_contrast=1e-5")
    history, summary = pd.read_csv(folder / "history.csv"), json.loads((folder / "summary.json").read_text())
    history.assign(is_excursion=history.iteration.isin([3, 4]).astype(int)).to_csv(folder / "history.csv", index=False)
    darkhole("report", folder)
    page = visit(folder / "report.html")
    assert summary["diagnosis"].replace("`", "") in page.inner_text("section:has(#limit)")  # Settings are set as code.
    parts = ["coherent", "incoherent", "noise"]
    widths = np.array([float(page.get_attribute(f"#limit [data-part={part}]", "width")) for part in parts])
    shares = [summary["light"][part] / summary["light"]["all"] for part in parts]
    assert widths / widths.sum() == pytest.approx(shares, abs=1e-3) and shares[1] > 0.5
    assert page.locator("#limit [data-series=correlation] circle").count() == history.change_correlation.count() > 0
    # Two steps, in the charts of the contrast and of the consistency.
    assert page.locator("#contrast .excursion").count() == 4


def test_a_figure_is_saved_as_svg_and_png_and_users_text_stays_text(visit, noisy, tmp_path):
    folder = shutil.copytree(noisy, tmp_path / "run")
    text = "</script><b id=bold>é & 'so'</b>"
    summary = json.loads((folder / "summary.json").read_text()) | {"name": text, "warnings": [text]}
    (folder / "summary.json").write_text(json.dumps(summary))
    darkhole("report", folder)
    page = visit(folder / "report.html")
    assert page.inner_text("h1") == page.inner_text("#warnings li") == text
    assert page.locator("#bold").count() == 0
    assert page.text_content("pre") == (folder / "recipe.ron").read_text()

    def save(kind):
        with page.expect_download() as saving:
            page.get_by_role("button", name=kind).first.click()
        return saving.value.path()

    assert "x (λ/D)" in list(ElementTree.parse(save("SVG")).getroot().itertext())
    picture = Image.open(save("PNG")).convert("RGB")
    red, _, blue = np.asarray(picture, dtype=int)[:, : picture.width // 4].T
    assert picture.width == 3450 and picture.getpixel((0, 0)) == (255, 255, 255)
    assert np.mean(abs(red - blue) > 30) > 0.05, "the camera's image is not in it"


def test_without_monitor_frames_the_estimate_stands_in_and_planets_are_ringed(visit, tmp_path):
    bands = "instrument.bands_nm=[620, 650]"
    folder = run(tmp_path / "run", "monitor_every=0", "estimator=IntensityEkf", "dark_hole.sides=Both", bands)
    (folder / "planets.csv").write_text("x_lambda_d,y_lambda_d,contrast,significance\n-5,0.5,2e-8,7.5\n")
    darkhole("report", folder)
    page = visit(folder / "report.html")
    last = pd.read_csv(folder / "history.csv").iloc[-1]
    digits = f"{last.contrast_measured:.1e}".split("e")[0]
    assert f"After iteration {last.iteration:g}: measured {digits} ×" in page.text_content("#dark-hole")
    page.locator("#iteration").fill("3")
    assert "estimated: no unprobed frame" in page.text_content("#dark-hole")
    assert page.locator("#planets td").all_inner_texts() == ["1", "-5.00", "0.50", "2.0 × 10⁻⁸", "7.5 σ"]
    ring = page.locator("#incoherent .planet").first
    ring.scroll_into_view_if_needed()
    box = ring.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    assert page.inner_text("#readout").endswith("at (-5, 0.5)")
    for iteration in "01":
        page.locator("#iteration").fill(iteration)
        assert page.locator("figure svg").count() == 6


def test_a_run_with_no_frames_and_a_comparison_with_it_still_open(visit, noisy, tmp_path):
    with pytest.raises(subprocess.CalledProcessError):
        run(tmp_path / "dead", 'backend=Process(command: ["false"])')
    assert "the run failed" in visit(tmp_path / "dead/report.html").inner_text("#warnings")
    darkhole("compare", noisy, tmp_path / "dead", "--out", tmp_path / "both.html")
    assert visit(tmp_path / "both.html").locator("#contrast polyline").count() == 2


def test_a_sweeps_medians_are_those_of_its_table(visit, tmp_path):
    darkhole("sweep", SMALL, "--seeds=3", "--vary=probes.pairs=1,2", "--out", tmp_path / "sweep")
    table = pd.read_csv(tmp_path / "sweep/sweep.csv")
    page = visit(tmp_path / "sweep/report.html")
    header, *rows = (row.split("\t") for row in page.inner_text("#frames").strip().splitlines())
    assert [row[0] for row in rows] == ["probes.pairs=1", "probes.pairs=2"] and header[3] == "to 1e-5"
    for row, (_, case) in zip(rows, table.groupby("case"), strict=True):
        needed = case[case.contrast_true <= 1e-5].groupby("run").frames.min()
        assert row[3] == "{:g} ({:g}, {:g})".format(*needed.quantile([0.5, 0.25, 0.75]))
        assert float(row[2].split()[0]) == pytest.approx(
            case.groupby("run").contrast_measured.last().median(), rel=0.05
        )
    assert page.locator("#last-contrast circle").count() == 6
    page.get_by_label("iterations").check()
    assert "iteration" in page.text_content("#contrast")


def test_check_draws_each_plane_and_actuator_where_the_model_has_it(visit, tmp_path):
    stop = np.zeros((32, 32))
    stop[4:28, 4:28], stop[20:28, 4:10] = 1, 0
    np.save(tmp_path / "stop.npy", stop)
    (tmp_path / "recipe.ron").write_text(
        """Experiment(dark_hole: Rectangle(x: (2, 3), y: (0, 1)), instrument: Instrument(
            wavelength_nm: 600, pupil: (diameter_mm: 10, samples: 32), camera: (size: (25, 21), pixels_per_lambda_d: 3),
            mirrors: [(actuators: 10, pitch_um: 1000, flip_x: true, dead: [(2, 3)], tied: [[(5, 5), (6, 5)]])],
            coronagraph: Vortex(charge: 2, stop: Image(file: "stop.npy", flip_y: true))))"""
    )
    darkhole("check", tmp_path / "recipe.ron", "--out", tmp_path / "instrument.html")
    page = visit(tmp_path / "instrument.html")
    # Each map is followed by its colour bar: the pupil, the vortex's amplitude and phase, and the stop.
    maps = page.locator("#planes image")
    assert abs(cells_of(maps.nth(6), stop.shape) - 255 * colormaps["viridis"](stop[::-1])[..., :3]).max() < 16
    measure = "element => { const b = element.getBBox(); return [b.x + b.width / 2, b.y + b.height / 2, b.width] }"
    x, y, width = page.locator("#mirrors image").first.evaluate(measure)
    # The picture reaches two pitches past the last actuator, and actuator (0, 0) is at the lower right once flipped.
    first = page.locator("#mirrors .first").evaluate(measure)
    assert first[:2] == pytest.approx([x + width * 4.5 / 13, y + width * 4.5 / 13], abs=0.2)
    assert page.locator("#image .hole").count() == 1


def test_an_open_page_follows_a_run_and_keeps_the_readers_place(visit, tmp_path):
    """A finished run's history is given back a few rows at a time, so that the test sets the pace."""
    folder, report = tmp_path / "run", tmp_path / "run/report.html"
    summary = json.loads((run(folder, "stop.iterations=12") / "summary.json").read_text())
    history = (folder / "history.csv").read_text().splitlines(keepends=True)

    def advance_to(rows, **changes):
        (folder / "history.csv").write_text("".join(history[: 1 + rows]))
        (folder / "summary.json").write_text(json.dumps(summary | {"status": "running"} | changes))
        darkhole("report", folder)

    advance_to(0)
    page = visit(report)
    page.set_viewport_size({"width": 600, "height": 700})
    page.evaluate("window.isTheSamePage = true")
    assert "In progress" in page.inner_text("#live")
    advance_to(4)
    page.wait_for_selector("output:has-text('Iteration 3 of 3')")
    advance_to(6)
    page.wait_for_selector("output:has-text('Iteration 5 of 5')")

    page.locator("#colours input").first.fill("-13")
    page.locator("#iteration").fill("2")
    page.locator("#limit").evaluate("figure => figure.scrollIntoView()")
    top = page.locator("#limit").bounding_box()["y"]
    advance_to(9, warnings=["A long warning, which pushes everything down. " * 20])
    page.wait_for_selector("output:has-text('Iteration 2 of 8')")
    assert page.locator("#limit").bounding_box()["y"] == pytest.approx(top, abs=1)
    assert page.evaluate("document.activeElement.id") == "iteration"
    assert page.locator("#colours input").first.input_value() == "-13"

    advance_to(13, status="finished")
    page.wait_for_selector("#live", state="detached")
    assert page.evaluate("isTheSamePage") and page.locator("iframe").count() == 0
    page.locator("#iteration").fill("12")
    followed = page.inner_text(".tiles"), page.locator("#contrast").inner_html()
    assert followed == (visit(report).inner_text(".tiles"), page.locator("#contrast").inner_html())


@pytest.mark.parametrize("width", [360, 800, 1280])
def test_nothing_is_cut_off_on_any_screen(visit, noisy, tmp_path, width):
    other = run(tmp_path / "other", "estimator=IntensityEkf", "scoring_region=Rectangle(x: (4, 5), y: (0, 1))")
    darkhole("sweep", SMALL, "--seeds=2", "--set=stop.iterations=2", "--out", tmp_path / "sweep")
    darkhole("compare", noisy, other, tmp_path / "sweep", "--out", tmp_path / "compare.html")
    darkhole("check", SMALL, "--out", tmp_path / "instrument.html")
    sticking_out = """() => [...document.querySelectorAll("figure text, .tiles dd")].filter(element => {
        const inner = element.getBoundingClientRect(), outer = element.closest("svg, div").getBoundingClientRect();
        const right = element.tagName === "DD" ? inner.left + element.scrollWidth : inner.right;
        return Math.max(outer.left - inner.left, right - outer.right, inner.bottom - outer.bottom) > 2;
    }).map(element => element.textContent)"""
    for path in (other / "report.html", tmp_path / "compare.html", tmp_path / "instrument.html"):
        page = visit(path)
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_selector(f"svg[viewBox^='0 0 {440 if width < 760 else 1150} ']")
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.evaluate(sticking_out) == [], path.name


def test_a_fit_shows_its_frames_maps_and_figures(visit, tmp_path):
    darkhole("fit", SMALL, run(tmp_path / "<b>run", "stop.iterations=3"), "--out", tmp_path / "fit")
    page, summary = visit(tmp_path / "fit/report.html"), json.loads((tmp_path / "fit/fit.json").read_text())
    assert page.inner_text("h1") == "<b>run"
    # Each panel has its image and its colour bar.
    counts = [page.locator(f"#{name} image").count() // 2 for name in ("frames", "maps", "gains")]
    assert counts == [3 * min(summary["frames"], 4), len(summary["maps"]), len(summary["gains"])]
    assert page.locator("#figures tr").count() == 1 + len(summary["figures"])


def test_an_observation_shows_its_planet_where_astropy_puts_it_at_each_roll(visit, tmp_path):
    stages = (
        "then=[(open_loop: true, stop: (frames: 2)), "
        "(target: (magnitude: 1, planets: [(position: (5, -0.5), contrast: 1e-4)]), stop: (frames: 2)), "
        "(target: (roll_deg: 12), stop: (frames: 2))]"
    )
    sky = ["instrument.telescope=(diameter_m: 6, throughput: 0.2)", "instrument.star.magnitude=0"]
    folder = run(tmp_path / "run", *sky, "dark_hole=Rectangle(x: (3.5, 6.5), y: (-2, 2), sides: Both)", stages)
    lambda_d_deg = np.degrees(635e-9 / 6)
    with fits.open(folder / "science/sums-1.fits") as rolls, fits.open(folder / "science/sky-1.fits") as images:
        for image in [*rolls, *images]:
            plane = (
                np.where(fits.getdata(folder / "layout.fits"), image.data[0], 0) if image.data.ndim == 3 else image.data
            )
            row, column = np.unravel_index(np.nanargmax(plane), plane.shape)
            east, north = WCS(image.header).celestial.pixel_to_world_values(column, row)
            assert np.hypot(((east + 180) % 360 - 180) / lambda_d_deg + 5, north / lambda_d_deg + 0.5) < 0.3
    assert list(fits.getdata(folder / "science/frames-1.fits", "ANGLES")) == [0, 0, -12, -12]
    page = visit(folder / "report.html")
    assert page.locator("#science circle.planet").count() == len(pd.read_csv(folder / "science/planets.csv")) == 1
    assert page.locator("#detection-limit [data-series$='-1'] polyline").count() == 4
