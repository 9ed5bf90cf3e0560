"""A run as a notebook shows it, and in Matplotlib's axes. Matplotlib is imported only to draw."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data import Layout, Real

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._folder import RunFolder

# The history's contrasts, in colours that differ to colour-blind eyes too.
CURVES = {"measured": "#0072b2", "estimated": "#e69f00", "true": "#009e73"}
# The curve's box in the notebook's picture, in pixels.
LEFT, TOP, WIDTH, HEIGHT = 50, 25, 420, 180


def curves(folder: RunFolder) -> dict[str, tuple[Real, Real]]:
    """The frames and contrasts that a logarithmic axis can show. Read noise can make a measured one negative."""
    frames, shown = folder.history["frames"], {}
    for name in CURVES:
        contrast = folder.history[f"contrast_{name}"]
        if (usable := np.isfinite(contrast) & (contrast > 0)).any():
            shown[name] = frames[usable], contrast[usable]
    return shown


def html(folder: RunFolder) -> str:
    summary = folder.summary
    facts = [f"{summary['status']} after {summary['iterations']} iterations and {summary['frames']} frames"]
    if summary.get("limit"):
        facts.append(f"limited by {summary['limit']}")
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in summary["warnings"])
    heading = f"<b>{escape(folder.path.name)}</b>: {escape(', '.join(facts))}"
    report = f"<code>{escape(str(folder.path / 'report.html'))}</code>"
    return f"<div><p>{heading}</p>{svg(folder)}<ul>{warnings}</ul><p>{report}</p></div>"


def svg(folder: RunFolder) -> str:
    if not (shown := curves(folder)):
        return ""
    powers = np.log10(np.concatenate([contrast for _, contrast in shown.values()]))
    low, high, last = math.floor(powers.min()), math.floor(powers.max()) + 1, max(folder.history["frames"][-1], 1)

    def place(frames: float, power: float) -> tuple[float, float]:
        return round(LEFT + WIDTH * frames / last, 1), round(TOP + HEIGHT * (high - power) / (high - low), 1)

    def text(x: float, y: float, words: str, anchor: str, colour: str = "currentColor") -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = [
        text(LEFT, TOP + HEIGHT + 16, "0", "middle"),
        text(LEFT + WIDTH, TOP + HEIGHT + 16, f"{last} frames", "end"),
    ]
    for power in range(low, high + 1, math.ceil((high - low) / 10)):
        x, y = place(0, power)
        parts.append(f'<path d="M{x} {y}h{WIDTH}" stroke="#8884"/>{text(x - 6, y + 4, f"1e{power}", "end")}')
    for number, (name, (frames, contrast)) in enumerate(shown.items()):
        points = " ".join(f"{x},{y}" for x, y in map(place, frames, np.log10(contrast)))
        parts.append(f'<polyline points="{points}" fill="none" stroke="{CURVES[name]}" stroke-width="2"/>')
        parts.append(text(LEFT + number * WIDTH / 3, 12, f"{name} {contrast[-1]:.1e}", "start", CURVES[name]))
    size = f'width="{LEFT + WIDTH + 10}" height="{TOP + HEIGHT + 22}"'
    return f'<svg {size} font-size="12" role="img" aria-label="Contrast against frames">{"".join(parts)}</svg>'


def axes_or_new(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def plot_contrast(folder: RunFolder, axes: Axes | None, label: str | None) -> Axes:
    axes, shown = axes_or_new(axes), curves(folder)
    if label is None:
        for name, curve in shown.items():
            axes.plot(*curve, ".-", color=CURVES[name], label=name)
    elif best := next((name for name in ("true", "measured", "estimated") if name in shown), None):
        axes.plot(*shown[best], ".-", label=f"{label} ({best})")
    axes.set(xlabel="frames", ylabel="mean contrast", yscale="log")
    if shown:
        axes.legend()
    return axes


def plot_image(layout: Layout, image: Real, axes: Axes | None, limits: tuple[float, float] | None) -> Axes:
    axes = axes_or_new(axes)
    from matplotlib.colors import LogNorm

    if limits is None:
        lit, inside = image[image > 0], image[layout.hole & (image > 0)]
        darkest = np.median(inside if inside.size else lit) / 10 if lit.size else 1e-12
        limits = darkest, max(lit.max(initial=0), 10 * darkest)
    x, y = (edges(centres) for centres in (layout.x_lambda_d, layout.y_lambda_d))
    # Pixels at or below zero take the darkest colour, and only missing ones are left blank.
    shown = axes.imshow(
        np.maximum(image, limits[0]), norm=LogNorm(*limits), cmap="inferno", origin="lower", extent=(*x, *y)
    )
    if min(layout.camera_shape) > 1 and not layout.hole.all():
        axes.contour(layout.x_lambda_d, layout.y_lambda_d, layout.hole, [0.5], colors="white", linewidths=0.7)
    axes.set(xlabel="x (λ/D)", ylabel="y (λ/D)")
    return with_scale(axes, shown, "contrast")


def plot_heights(heights_nm: Real, axes: Axes | None) -> Axes:
    axes, peak_nm = axes_or_new(axes), abs(heights_nm).max() or 1
    axes.set(xlabel="column", ylabel="row")
    return with_scale(axes, axes.imshow(heights_nm, cmap="RdBu_r", vmin=-peak_nm, vmax=peak_nm, origin="lower"), "nm")


def with_scale(axes: Axes, image: Any, unit: str) -> Axes:
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=unit)
    return axes


def edges(centres: Real) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half
