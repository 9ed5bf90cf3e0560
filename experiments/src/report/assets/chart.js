// Curves on a logarithmic axis.

/**
 * Draws `series` in `box`, and gives the functions that place an x and a y. Each series has a
 * `colour` and `points` of [x, y], and may have `dashes`, `dots`, `unjoined` and a `band` of
 * [x, lower, upper]. A y of zero or less cannot be placed, so it is a triangle on the bottom edge.
 */
function chart(svg, box, { series, include = [], firstX = 0, ...labels }) {
  const all = series.flatMap(({ points, band = [] }) => [...points, ...band]);
  const xScale = linearScale(firstX, firstX + Math.max(extent(all.map(([x]) => x))[1] - firstX, 1) * 1.02, 1);
  const yScale = logScaleOver([...all.flatMap(([, ...ys]) => ys), ...include]);
  const x = value => box.x + box.width * xScale.share(value);
  const y = value => box.y + box.height * (1 - yScale.share(value));
  const path = points => points.map(point => `${x(point[0]).toFixed(1)},${y(point[1]).toFixed(1)}`).join(" ");

  const yTicks = yScale.ticks(box.height / 26).map(({ value, label }) => ({ at: y(value), label }));
  const xTicks = xScale.ticks(box.width / 60).map(({ value, label }) => ({ at: x(value), label }));
  yTicks.forEach(({ at }) => line(svg, box.x, at, box.x + box.width, at, GRID));
  yScale.minorTicks.forEach(value => line(svg, box.x - 2.5, y(value), box.x, y(value), INK, { "stroke-width": 0.6 }));
  for (const { band, colour } of series.filter(({ band }) => band)) {
    const edge = [...band, ...band.map(([at, , upper]) => [at, upper]).reverse()];
    add(svg, "polygon", { points: path(edge), fill: colour, "fill-opacity": 0.16 });
  }
  for (const one of series) {
    const group = add(svg, "g", { "data-series": one.name ?? "", fill: one.colour });
    const positive = one.points.filter(point => point[1] > 0);
    const radius = one.points.length > 100 ? 1.5 : 2.8;
    if (!one.unjoined) add(group, "polyline", { points: path(positive), ...stroke(one) });
    if (one.dots || positive.length === 1) {
      positive.forEach(point => add(group, "circle", { cx: x(point[0]), cy: y(point[1]), r: radius }));
    }
    one.points.filter(point => point[1] <= 0).forEach(([at]) => triangle(group, x(at), y(0) - 5, one.colour));
  }
  frame(svg, box, { xTicks, yTicks, ...labels });
  return { x, y };
}

function stroke({ colour, dashes = "none" }) {
  return { fill: "none", stroke: colour, "stroke-width": 2, "stroke-linejoin": "round", "stroke-dasharray": dashes };
}

function triangle(parent, x, y, colour) {
  add(parent, "path", { d: `M${x - 3.2} ${y - 2.8}h6.4l-3.2 5.6z`, fill: "white", stroke: colour });
}

/** One line of a legend, from its left end. */
function legendEntry(svg, x, y, one) {
  if (one.isTriangle) triangle(svg, x + 11, y, one.colour);
  else if (!one.unjoined) line(svg, x, y, x + 22, y, one.colour, stroke(one));
  if (one.dots) add(svg, "circle", { cx: x + 11, cy: y, r: 2.8, fill: one.colour });
  write(svg, x + 28, y + 4.5, one.label ?? one.name, { "font-size": 13 });
}
