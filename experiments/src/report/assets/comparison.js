// The figures of a comparison or a sweep.

const COLOURS = "#2f6db3 #e8590c #1b9e77 #932667 #d9a400 #1c2230 #4db6e2 #d6589f #7a9a1e #8a6d52".split(" ");
const COUNTS = { frames: "frames", probeFrames: "probe frames", iterations: "iteration", seconds: "seconds" };
const MOST_LABEL_CHARACTERS = 80;

const lines = data.lines.map((one, index) => {
  const letters = [...one.label];
  const half = MOST_LABEL_CHARACTERS / 2;
  const name =
    letters.length > 2 * half ? [...letters.slice(0, half), "…", ...letters.slice(-half)].join("") : one.label;
  return { ...one, name, colour: COLOURS[index % COLOURS.length], dashes: index < COLOURS.length ? "none" : "6 3" };
});
/** About the room that the longest label needs. */
const labelWidth = 20 + 6.8 * extent(lines.map(({ name }) => name.length))[1];

function contrastFigure() {
  const against = document.querySelector("#against :checked").value;
  const series = lines.map(one => ({
    ...one,
    points: one[against].map(([count, { median }]) => [count, median]),
    band: one[against].filter(([, { lower }]) => lower > 0).map(([count, { lower, upper }]) => [count, lower, upper]),
  }));
  const legendWidth = labelWidth + 40;
  const svg = newFigure(480);
  const box = { x: 68, y: 12, width: FIGURE_WIDTH - 68 - legendWidth, height: 418 };
  chart(svg, box, { series, xLabel: COUNTS[against], yLabel: "mean contrast" });
  series.forEach((one, index) => legendEntry(svg, box.x + box.width + 20, box.y + 10 + 21 * index, one));
  return svg;
}

function lastContrastFigure() {
  const pitch = 36;
  const box = { x: labelWidth, y: 6, width: FIGURE_WIDTH - labelWidth - 24, height: pitch * lines.length };
  const svg = newFigure(box.height + 56);
  const scale = logScaleOver(lines.flatMap(({ last }) => last));
  const [x, y] = [value => box.x + box.width * scale.share(value), index => box.y + pitch * (index + 0.5)];
  const xTicks = scale.ticks(box.width / 60).map(({ value, label }) => ({ at: x(value), label }));
  [...scale.minorTicks.map(x), ...xTicks.map(({ at }) => at)].forEach(at =>
    line(svg, at, box.y, at, box.y + box.height, GRID),
  );
  lines.forEach(({ last, lastSpread: spread, colour }, index) => {
    if (!spread) return;
    const bar = { x: x(spread.lower), y: y(index) - 10, width: x(spread.upper) - x(spread.lower), height: 20 };
    add(svg, "rect", { ...bar, fill: colour, "fill-opacity": 0.18 });
    last.forEach((contrast, seed) => {
      const offset = 14 * (((seed * 0.618 + 0.5) % 1) - 0.5);
      add(svg, "circle", { cx: x(contrast), cy: y(index) + offset, r: 3, fill: colour, "fill-opacity": 0.75 });
    });
    line(svg, x(spread.median), y(index) - 13, x(spread.median), y(index) + 13, colour, { "stroke-width": 2.5 });
  });
  const yTicks = lines.map(({ name }, index) => ({ at: y(index), label: name }));
  frame(svg, box, { xTicks, yTicks, xLabel: "last mean contrast" });
  return svg;
}

document.querySelector("#against [value=seconds]").disabled = lines.every(({ seconds }) => !seconds.length);
const drawContrast = mount("contrast", contrastFigure);
document.getElementById("against").onchange = drawContrast;
drawContrast();
mount("last-contrast", lastContrastFigure)();
