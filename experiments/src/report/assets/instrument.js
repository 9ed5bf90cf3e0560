// The figures of an instrument: its planes, its mirrors and its image.

const MARK = "#4de1ff";
const GREYS = palette("1c2230 8a90a0");

function planesFigure() {
  const panels = data.planes.flatMap(({ name, isFocal, grid, amplitude, phase }) => {
    const shared = { grid: axes(grid, isFocal ? "λ/D" : "D"), title: name, isFocal };
    const amplitudes = unpack(amplitude);
    const scale = linearScale(0, extent(amplitudes)[1] || 1);
    const panels = [{ ...shared, values: amplitudes, scale, colours: VIRIDIS, barLabel: "amplitude" }];
    if (!phase) return panels;
    const phases = unpack(phase);
    const most = extent(phases.map(Math.abs))[1];
    const colours = most > 3 ? CYCLIC : DIVERGING;
    return [...panels, { ...shared, values: phases, scale: linearScale(-most, most), colours, barLabel: "phase (rad)" }];
  });
  const left = [...panels];
  return gallery(panels, 3, 260, (svg, { x, y }) => {
    if (!left.shift().isFocal) add(svg, "circle", { cx: x(0), cy: y(0), r: x(0.5) - x(0), fill: "none", stroke: MARK });
  });
}

const positionOf = ({ first, columnStep, rowStep }, column, row) =>
  [0, 1].map(axis => first[axis] + column * columnStep[axis] + row * rowStep[axis]);

/** The beam, on a grid that is wide enough for all of a mirror. */
function beamUnder(mirror) {
  const [columns, rows] = mirror.size;
  const corners = [-2, columns + 1].flatMap(column => [-2, rows + 1].flatMap(row => positionOf(mirror, column, row)));
  const [cells, reach] = [360, Math.max(0.55, ...corners.map(Math.abs))];
  const grid = { size: [cells, cells], centre: [(cells - 1) / 2, (cells - 1) / 2], perUnit: cells / (2 * reach) };
  const [{ size, centre, perUnit }, amplitudes] = [data.beam.grid, unpack(data.beam.amplitude)];
  const sample = (cell, axis) => Math.round(centre[axis] + ((cell - grid.centre[axis]) / grid.perUnit) * perUnit);
  const values = Array.from({ length: cells * cells }, (_, cell) => {
    const [column, row] = [sample(cell % cells, 0), sample(Math.floor(cell / cells), 1)];
    return column >= 0 && column < size[0] ? (amplitudes[row * size[0] + column] ?? 0) : 0;
  });
  return { grid: axes(grid, "D"), values, scale: linearScale(0, extent(amplitudes)[1] || 1) };
}

function markActuators(svg, { x, y }, mirror) {
  const [columns, rows] = mirror.size;
  const at = (column, row) => positionOf(mirror, column, row).map((value, axis) => [x, y][axis](value));
  const size = Math.min(Math.hypot(at(1, 0)[0] - at(0, 0)[0], at(1, 0)[1] - at(0, 0)[1]) / 2.6, 5);
  const [absent, dead, tied] = [mirror.absent, mirror.dead, mirror.tied].map(list => new Set(list));
  const paths = { free: "", dead: "", tied: "" };
  for (let actuator = 0; actuator < columns * rows; actuator++) {
    const [left, top] = at(actuator % columns, Math.floor(actuator / columns));
    const [corner, side] = [`M${left - size} ${top - size}`, 2 * size];
    if (dead.has(actuator)) paths.dead += `${corner}l${side} ${side}m0 ${-side}l${-side} ${side}`;
    else if (tied.has(actuator)) paths.tied += `${corner}h${side}v${side}h${-side}z`;
    else if (!absent.has(actuator)) paths.free += `M${left.toFixed(1)} ${top.toFixed(1)}h0`;
  }
  const pen = { fill: "none", "stroke-width": 1.6, "stroke-linecap": "round" };
  add(svg, "path", { ...pen, d: paths.free, stroke: "white", "stroke-width": size });
  add(svg, "path", { ...pen, d: paths.dead, stroke: "#ff5c5c" });
  add(svg, "path", { ...pen, d: paths.tied, stroke: "#fca50a" });
  const [[cx, cy], length] = [at(0, 0), Math.max(columns / 3, 1)];
  const barb = length / 8;
  const arrow = `M${at(0, 0)}L${at(length, 0)}M${at(length - barb, -barb / 2)}L${at(length, 0)}L${at(length - barb, barb / 2)}`;
  add(svg, "circle", { ...pen, class: "first", cx, cy, r: size + 4, stroke: MARK });
  add(svg, "path", { ...pen, d: arrow, stroke: MARK });
}

function mirrorsFigure() {
  const panel = (mirror, number) => ({ ...beamUnder(mirror), colours: GREYS, barLabel: "amplitude", title: `mirror ${number}` });
  const left = [...data.mirrors];
  return gallery(data.mirrors.map(panel), 2, 430, (svg, place) => markActuators(svg, place, left.shift()));
}

function imageFigure() {
  const { grid, contrast, hole } = data.image;
  const values = unpack(contrast);
  const high = Math.ceil(Math.log10(extent(values)[1] || 1));
  const inHole = Float32Array.from(hole, cell => values[cell]).sort();
  const low = Math.min(Math.max(Math.floor(Math.log10(inHole[inHole.length >> 1])) - 1, high - 12), high - 3);
  const panel = { grid: axes(grid, "λ/D"), values, scale: logScale(low, high), colours: INFERNO, barLabel: "contrast" };
  const pixels = hole.map(cell => [cell % grid.size[0], Math.floor(cell / grid.size[0])]);
  const inLambdaD = (pixel, axis) => (pixel - grid.centre[axis]) / grid.perUnit;
  return gallery([panel], 1, 520, (svg, place) => outline(svg, place, pixels, inLambdaD));
}

mount("planes", planesFigure)();
mount("mirrors", mirrorsFigure)();
mount("image", imageFigure)();
