"""A run in a notebook and in Matplotlib's axes."""

import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import darkhole


def test_the_plots_hold_the_runs_numbers(recipe):
    folder, figure = darkhole.run(recipe, {"monitor_every": 2}), Figure()
    curves, image, mirror, shared = figure.subplots(1, 4)
    assert folder.plot_contrast(curves) is curves and curves.get_yscale() == "log"
    lines = {line.get_label(): line for line in curves.lines}
    assert_array_equal(lines["true"].get_ydata(), folder.history["contrast_true"])
    assert_array_equal(lines["measured"].get_xdata(), folder.history["frames"][::2])
    assert [line.get_label() for line in folder.plot_contrast(shared, label="Kalman").lines] == ["Kalman (true)"]
    [shown] = folder.plot_image(image, iteration=0, limits=(1e-30, 1)).images
    assert_allclose(shown.get_array(), folder.image(0).clip(1e-30))
    assert shown.origin == "lower" and list(shown.get_extent()) == [-8.25, 8.25, -3.25, 3.25]
    assert_array_equal(folder.plot_command(mirror).images[0].get_array(), folder.command[0])
    figure.savefig("run.png")
    with pytest.raises(darkhole.InputError, match="monitor_every"):
        folder.plot_image(image, iteration=1)


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
def test_frames_without_light_are_shown_too(recipe):
    with darkhole.Loop(recipe) as loop:
        loop.tell([np.full((13, 33), np.nan)])
        assert [shot.purpose for shot in loop.ask()] == ["unprobed"], "a frame without values is asked for again"
        assert ElementTree.fromstring(loop.folder._repr_html_()).find(".//polyline") is None
        loop.tell([np.full((13, 33), -3.0)])
    figure = Figure()
    loop.folder.plot_image(figure.add_subplot(121))
    assert "measured" not in [line.get_label() for line in loop.folder.plot_contrast(figure.add_subplot(122)).lines]
    figure.savefig("run.png")
    assert "interrupted after 0 iterations" in "".join(ElementTree.fromstring(loop.folder._repr_html_()).itertext())


def test_a_notebook_gets_the_curves_of_a_run_under_way(recipe):
    with darkhole.Run(recipe, out="a&b") as run:
        run.step()
        run.step()
        page = ElementTree.fromstring(run._repr_html_())
    assert "a&b: running after 2 iterations" in "".join(page.itertext())
    x, y = np.array([point.split(",") for point in page.findall(".//polyline")[-1].get("points").split()], float).T
    history = darkhole.RunFolder("a&b").history
    assert np.corrcoef(x, history["frames"])[0, 1] > 0.999
    assert np.corrcoef(-y, np.log(history["contrast_true"]))[0, 1] > 0.999


def test_only_plots_need_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import darkhole; run = darkhole.run('recipe.ron')\n"
    code += "print(run._repr_html_()); run.plot_contrast()"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "<svg" in ended.stdout and ended.stderr.endswith("plots need Matplotlib: pip install matplotlib\n")
