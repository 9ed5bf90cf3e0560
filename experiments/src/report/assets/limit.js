// What limits the hole: the parts of the light that is left, and how well each step did as predicted.

function limitFigure() {
  // A row tells of the step before its own.
  const points = name => rows[name].map((value, row) => [rows.iteration[row] - 1, value]).filter(([, y]) => y !== null);
  const series = [
    { name: "predicted", colour: "#2f6db3", dashes: "5 3", points: points("predictedChange") },
    { name: "measured", colour: "#e8590c", dots: true, unjoined: true, points: points("measuredChange") },
  ];
  const hasSteps = series[0].points.length > 0;
  const svg = newFigure(narrow.matches ? (hasSteps ? 845 : 260) : 300);
  const place = (x, width, stackedY) =>
    narrow.matches ? { x: 68, y: stackedY, width: 360, height: 220 } : { x, y: MARGIN.top, width, height: 220 };
  lightParts(svg, place(20, 290, MARGIN.top));
  if (!hasSteps) {
    const [x, y] = narrow.matches ? [figureWidth() / 2, 245] : [740, 140];
    write(svg, x, y, "No step has been compared with the frames that followed it.", {
      "text-anchor": "middle",
      fill: MUTED,
    });
    return svg;
  }
  const sizes = place(410, 320, 275);
  chart(svg, sizes, { series, title: "Each step's change of the image", xLabel: "step", yLabel: "rms contrast" });
  series.forEach((one, index) => legendEntry(svg, sizes.x + sizes.width - 100, sizes.y + 16 + 18 * index, one));
  correlations(svg, place(820, figureWidth() - 832, 575), points("correlation"));
  return svg;
}

function lightParts(svg, box) {
  write(svg, box.x, box.y - 10, "The light that is left", { "font-weight": "bold" });
  if (!(data.light?.all > 0)) return write(svg, box.x, box.y + 30, "The frames cannot divide it.", { fill: MUTED });
  [
    ["coherent", "coherent", "#2f6db3"],
    ["incoherent", "incoherent", "#932667"],
    ["noise", "coherent, below the noise", MUTED],
  ].forEach(([name, label, fill], index) => {
    const [contrast, y] = [data.light[name], box.y + 28 + 66 * index];
    write(svg, box.x, y, [`${label}: `, ...(contrast > 0 ? scientific(contrast) : ["none found"])]);
    add(svg, "rect", { x: box.x, y: y + 9, width: box.width, height: 22, fill: GRID });
    const width = (box.width * contrast) / data.light.all;
    add(svg, "rect", { "data-part": name, x: box.x, y: y + 9, width, height: 22, fill });
  });
}

/** Steps whose predicted change was below the pixels' noise have no point. */
function correlations(svg, box, points) {
  const [across, up] = [linearScale(0, Math.max(rows.iteration.at(-1), 1), 1), linearScale(-1.05, 1.05)];
  const x = value => box.x + box.width * across.share(value);
  const y = value => box.y + box.height * (1 - up.share(value));
  const ticks = (scale, count, at) => scale.ticks(count).map(({ value, label }) => ({ at: at(value), label }));
  line(svg, box.x, y(0), box.x + box.width, y(0), GRID);
  const group = add(svg, "g", { "data-series": "correlation", fill: "#21918c" });
  points.forEach(([step, value]) => add(group, "circle", { cx: x(step), cy: y(value), r: 2.8 }));
  frame(svg, box, {
    title: "Measured against predicted",
    xTicks: ticks(across, 5, x),
    yTicks: ticks(up, 4, y),
    xLabel: "step",
    yLabel: "correlation",
  });
}
