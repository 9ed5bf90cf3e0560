// The figures of a comparison or a sweep.

const COLOURS = "#2f6db3 #e8590c #1b9e77 #932667 #d9a400 #1c2230 #4db6e2 #d6589f #7a9a1e #8a6d52".split(" ");
const COUNTS = { frames: "frames", probeFrames: "probe frames", iterations: "iteration", seconds: "seconds" };
/** About the room that a character of a label takes. */
const CHARACTER_WIDTH = 6.8;

const lines = data.lines.map((one, index) => ({
  ...one,
  colour: COLOURS[index % COLOURS.length],
  dashes: index < COLOURS.length ? "none" : "6 3",
}));
const labelWidth = 20 + CHARACTER_WIDTH * extent(lines.map(({ label }) => label.length))[1];
/** Labels stand beside a chart only if they leave most of the room to it. */
const areLabelsBeside = () => labelWidth < 0.3 * figureWidth();

/** A label in rows that fit across the figure. */
function rowsOf(label) {
  const most = Math.floor((figureWidth() - 60) / CHARACTER_WIDTH);
  return label.match(new RegExp(`\\S.{0,${most - 1}}(?=\\s|$)|\\S{${most}}`, "gsu"))?.slice(0, 4) ?? [""];
}

function contrastFigure() {
  const against = document.querySelector("#against :checked").value;
  const series = lines.map(one => ({
    ...one,
    points: one[against].map(([count, { median }]) => [count, median]),
    band: one[against].filter(([, { lower }]) => lower > 0).map(([count, { lower, upper }]) => [count, lower, upper]),
  }));
  const isBeside = areLabelsBeside();
  const box = { x: 68, y: 12, width: figureWidth() - 68 - (isBeside ? labelWidth + 40 : 12), height: 418 };
  if (narrow.matches) box.height = 300;
  const [left, top] = isBeside ? [box.x + box.width + 20, box.y + 10] : [20, box.y + box.height + 64];
  const entries = series.flatMap(one =>
    rowsOf(one.label).map((label, row) => (row ? { label, unjoined: true } : { ...one, label })),
  );
  const svg = newFigure(isBeside ? 480 : top + 21 * entries.length);
  chart(svg, box, { series, xLabel: COUNTS[against], yLabel: "mean contrast" });
  entries.forEach((entry, index) => legendEntry(svg, left, top + 21 * index, entry));
  return svg;
}

function lastContrastFigure() {
  const isBeside = areLabelsBeside();
  const labelHeight = isBeside ? 0 : 16 * extent(lines.map(({ label }) => rowsOf(label).length))[1];
  const [left, pitch] = [isBeside ? labelWidth : 20, 36 + labelHeight];
  const box = { x: left, y: 6, width: figureWidth() - left - 24, height: pitch * lines.length };
  const svg = newFigure(box.height + 56);
  const scale = logScaleOver(lines.flatMap(({ last }) => last));
  const [x, y] = [value => box.x + box.width * scale.share(value), index => box.y + pitch * (index + 1) - 18];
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
  const labels = lines.map(({ label }, index) => ({ at: y(index), label }));
  for (const { at, label } of isBeside ? [] : labels) {
    rowsOf(label).forEach((words, row) => write(svg, box.x + 6, at - labelHeight - 2 + 16 * row, words));
  }
  const yTicks = isBeside ? labels : [];
  frame(svg, box, { xTicks, yTicks, xLabel: "last mean contrast" });
  return svg;
}

document.querySelector("#against [value=seconds]").disabled = lines.every(({ seconds }) => !seconds.length);
const drawContrast = mount("contrast", contrastFigure);
document.getElementById("against").onchange = drawContrast;
drawContrast();
mount("last-contrast", lastContrastFigure)();
