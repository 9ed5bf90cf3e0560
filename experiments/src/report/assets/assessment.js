// The figures of an assessment.

const CURVE_COLOURS = ["#2f6db3", "#e8590c", "#1b9e77", "#932667"];
const PICOMETRES_PER_NM = 1000;

/** One column of a table against another, without the cells that are empty. */
const pointsOf = (table, x, y) => table[y].map((value, row) => [table[x][row], value]).filter(([, value]) => value !== null);

/** Charts side by side, each with a legend above it. */
function charts(panels) {
  const perRow = narrow.matches ? 1 : panels.length;
  const [pitch, rowHeight] = [figureWidth() / perRow, 380];
  const svg = newFigure((panels.length / perRow) * rowHeight);
  panels.forEach((panel, index) => {
    const box = { x: (index % perRow) * pitch + 68, y: Math.floor(index / perRow) * rowHeight + 30, width: pitch - 84, height: 295 };
    const series = panel.series.map((one, number) => ({ dots: true, colour: CURVE_COLOURS[number % CURVE_COLOURS.length], ...one }));
    chart(svg, box, { ...panel, series });
    const named = series.filter(({ name, points }) => name && points.length);
    named.forEach((one, number) => legendEntry(svg, box.x + number * Math.min(box.width / named.length, 130), box.y - 14, one));
  });
  return svg;
}

function separationFigure() {
  const against = column => pointsOf(data.tables.separation, "separation_lambda_d", column);
  const shared = { xLabel: "separation (λ/D)", firstX: Math.floor(data.tables.separation.separation_lambda_d[0]) };
  const contrasts = ["measured", "estimated", "true"].map(name => ({ name, points: against(`contrast_${name}`) }));
  return charts([
    { ...shared, series: contrasts, yLabel: "mean contrast" },
    { ...shared, series: [{ points: against("throughput") }], yLabel: "planet throughput" },
  ]);
}

function costFigure() {
  const shares = ["throughput", "present_peak"].map(column => ({
    name: column.replace("_", " "),
    points: pointsOf(data.tables.throughput, "iteration", column),
  }));
  const zernikes = { unjoined: true, points: pointsOf(data.tables.zernikes, "noll", "contrast_per_nm2") };
  return charts([
    { series: shares, xLabel: "iteration", yLabel: "share" },
    { series: [zernikes], firstX: 1, xLabel: "Zernike mode, in Noll's order", yLabel: "contrast per nm²" },
  ]);
}

function tolerancesFigure() {
  const { kind } = data.tables.tolerances;
  const points = pointsOf(data.tables.tolerances, "mode", "tolerance_nm").map(([mode, nm]) => [mode, nm * PICOMETRES_PER_NM]);
  const series = [...new Set(kind)].map(name => ({ name, unjoined: true, points: points.filter(([mode]) => kind[mode] === name) }));
  return charts([{ series, firstX: -1, xLabel: "mode", yLabel: "tolerance (pm rms)" }]);
}

function segmentsFigure() {
  const panel = ({ kind, grid, values }) => {
    const onSegments = Array.from(unpack(values), nm => (Number.isNaN(nm) ? undefined : nm * PICOMETRES_PER_NM));
    const scale = linearScale(0, extent(onSegments)[1] || 1);
    return { grid: axes(grid, "D"), values: onSegments, scale, colours: VIRIDIS, barLabel: "pm rms", title: kind };
  };
  return gallery(data.segments.map(panel), 3, 300);
}

function matrixFigure() {
  const entries = unpack(data.matrix.values);
  const most = extent(entries.map(Math.abs))[1] || 1;
  const power = Math.floor(Math.log10(most));
  const panel = {
    grid: { ...axes(data.matrix.grid), xLabel: "mode", yLabel: "mode" },
    values: entries.map(entry => entry / 10 ** power),
    scale: linearScale(-most / 10 ** power, most / 10 ** power),
    colours: DIVERGING,
    barLabel: ["contrast per nm², in ", ...powerOfTen(power)],
  };
  return gallery([panel], 1, 460);
}

mount("separation", separationFigure)();
mount("cost", costFigure)();
mount("tolerances", tolerancesFigure)();
mount("segments", segmentsFigure)();
mount("matrix", matrixFigure)();
