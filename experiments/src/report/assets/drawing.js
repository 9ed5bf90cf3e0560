// SVG elements, numbers as text, and axes. All style is in attributes, so that a saved figure is whole.

let data = JSON.parse(document.getElementById("data").textContent);
/** On a narrow screen, a figure is narrow too and has its panels one above another. */
const narrow = matchMedia("screen and (max-width: 760px)");
const figureWidth = () => (narrow.matches ? 440 : 1150);
const INK = "#1c2230";
const MUTED = "#5d6678";
const GRID = "#e6e8ee";

const html = (tag, properties) => Object.assign(document.createElement(tag), properties);

/** Adds an SVG element to `parent`. */
function add(parent, tag, attributes = {}) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, typeof value === "number" ? +value.toFixed(2) : value);
  }
  parent?.append(element);
  return element;
}

function newFigure(height) {
  return add(null, "svg", {
    viewBox: `0 0 ${figureWidth()} ${Math.ceil(height)}`,
    role: "img",
    fill: INK,
    "font-family": "Helvetica, Arial, 'Liberation Sans', sans-serif",
    "font-size": 14,
  });
}

/** Writes a string, or a list of strings of which the last may be `{raised: exponent}`. */
function write(parent, x, y, words, attributes = {}) {
  const text = add(parent, "text", { x, y, ...attributes });
  for (const part of [words].flat()) {
    // XML has no way to write control characters.
    if (typeof part === "string") text.append(part.replace(/[\p{Cc}\uFFFE\uFFFF]/gu, " "));
    else add(text, "tspan", { dy: -5.5, "font-size": 10.5 }).append(part.raised);
  }
  return text;
}

function writeUpright(parent, x, y, words) {
  write(parent, 0, 0, words, { "text-anchor": "middle", transform: `translate(${x} ${y}) rotate(-90)` });
}

function line(parent, x1, y1, x2, y2, stroke, attributes = {}) {
  add(parent, "line", { x1, y1, x2, y2, stroke, ...attributes });
}

const plain = value => String(+value.toPrecision(10)).replace("-", "−");
const powerOfTen = exponent => ["10", { raised: plain(exponent) }];

function scientific(value) {
  const [mantissa, exponent] = value.toExponential(1).split("e");
  return [`${mantissa.replace("-", "−")} × `, ...powerOfTen(+exponent)];
}

/** The least and the greatest of the values that are finite, or else `fallback`. */
function extent(values, fallback = [0, 1]) {
  const known = values.filter(Number.isFinite);
  return known.length ? [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))] : fallback;
}

/** About `count` round numbers from `low` to `high`, no closer together than `finest`. */
function roundNumbers(low, high, count, finest = 0) {
  const rough = Math.max((high - low) / count, finest);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough * 0.85);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step);
}

// A scale gives a value's `share` of the way from one end to the other, and about `count` labelled `ticks`.

function linearScale(low, high, finest = 0) {
  return {
    share: value => (value - low) / (high - low),
    ticks: count => roundNumbers(low, high, count, finest).map(value => ({ value, label: plain(value) })),
  };
}

/** From 10^low to 10^high. Zero and less lie at the low end. */
function logScale(low, high) {
  const share = value => (value <= 0 ? 0 : (Math.log10(value) - low) / (high - low));
  const decades = high - low > 10 ? [] : roundNumbers(low - 1, high, 30, 1);
  const between = decades.flatMap(power => [2, 3, 4, 5, 6, 7, 8, 9].map(factor => factor * 10 ** power));
  return {
    share,
    ticks: count => roundNumbers(low, high, count, 1).map(power => ({ value: 10 ** power, label: powerOfTen(power) })),
    minorTicks: between.filter(value => share(value) > 0 && share(value) < 1),
  };
}

/** A scale with a little room around the values above zero, and at least two powers of ten to label. */
function logScaleOver(values) {
  const [least, most] = extent(
    values.filter(value => value > 0),
    [1e-10, 1e-4],
  ).map(Math.log10);
  const [low, high] = [least - 0.25, most + 0.25];
  return Math.floor(high) > Math.ceil(low) ? logScale(low, high) : logScale(Math.floor(low), Math.ceil(high));
}

/** Draws the edge of `box` with its title, and ticks, each `{at, label}`, below it and to its left. */
function frame(svg, box, { title, xTicks, yTicks, xLabel, yLabel, yLabelGap = 50 }) {
  const bottom = box.y + box.height;
  add(svg, "rect", { ...box, fill: "none", stroke: INK });
  for (const { at, label } of xTicks) {
    line(svg, at, bottom, at, bottom + 5, INK);
    write(svg, at, bottom + 20, label, { "text-anchor": "middle" });
  }
  for (const { at, label } of yTicks) {
    line(svg, box.x - 5, at, box.x, at, INK);
    write(svg, box.x - 8, at + 5, label, { "text-anchor": "end" });
  }
  write(svg, box.x + box.width / 2, bottom + 40, xLabel, { "text-anchor": "middle" });
  if (yLabel) writeUpright(svg, box.x - yLabelGap, box.y + box.height / 2, yLabel);
  if (title) write(svg, box.x, box.y - 10, title, { "font-weight": "bold" });
}
