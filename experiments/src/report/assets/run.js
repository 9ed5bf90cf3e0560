// The figures of one run, and the slider that steps through it.

const { camera } = data;
/** These are renewed while the run goes on. `shown` is the iteration that the slider is at. */
let rows, snapshots, shown, greatestHeight;
const SKY_LABELS = { xLabel: "x (λ/D)", yLabel: "y (λ/D)" };
const holePixels = data.hole.map(index => [index % camera.width, Math.floor(index / camera.width)]);
const rowOf = snapshot => rows.iteration.indexOf(snapshot.iteration);
const inLambdaD = (pixel, axis) => (pixel - camera.star[axis]) / camera.pixelsPerLambdaD;

const [cameraGrid, holeGrid] = [cameraStrip, holeStrip].map(along => ({
  across: along(0),
  up: along(1),
  ...SKY_LABELS,
}));

function cameraStrip(axis) {
  const star = (camera.star[axis] - camera.first[axis] + 0.5) / camera.bin - 0.5;
  return strip([[0, camera.cells[axis] - 1]], star, camera.pixelsPerLambdaD / camera.bin);
}

/** The dark hole's extent, leaving out a wide emptiness such as that between its two sides. */
function holeStrip(axis) {
  const used = [...new Set(holePixels.map(pixel => pixel[axis]))].sort((a, b) => a - b);
  const runs = [];
  for (const pixel of used) {
    if (runs.length && pixel - runs.at(-1)[1] <= (used.at(-1) - used[0]) / 4 + 4) runs.at(-1)[1] = pixel;
    else runs.push([pixel, pixel]);
  }
  return strip(runs, camera.star[axis], camera.pixelsPerLambdaD);
}

/** A plane of the dark hole's pixels, laid on `grid`. */
function laidOn(grid, plane) {
  const [values, cells] = [unpack(plane), []];
  const cell = (along, pixel, axis) => Math.floor(along.shareOf(inLambdaD(pixel, axis)) * along.length);
  holePixels.forEach(([column, row], index) => {
    cells[cell(grid.up, row, 1) * grid.across.length + cell(grid.across, column, 0)] = values[index];
  });
  return cells;
}

const outlineHole = (svg, place) => outline(svg, place, holePixels, inLambdaD);

/** The history's contrasts against one of its counts, with the slider's place and the stages marked. */
function contrastChart(svg, box, count, labels) {
  const points = name => rows[name].map((value, row) => [rows[count][row], value]).filter(point => point[1] !== null);
  const score = ["True", "Measured", "Estimated"].find(kind => points(`score${kind}`).length) ?? "True";
  const series = [
    { name: `score${score}`, label: `scored, ${score.toLowerCase()}`, colour: "#1b9e77", dashes: "2 3" },
    { name: "true", label: "star, true", colour: INK },
    { name: "estimated", label: `${data.isMixture ? "mixture" : "coherent"}, estimated`, colour: "#2f6db3", dashes: "5 3" },
    { name: "measured", label: "all light, measured", colour: "#e8590c", dots: true, unjoined: points("true").length > 0 },
  ]
    .map(one => ({ ...one, points: points(one.name) }))
    .filter(one => one.points.length);
  const { x } = chart(svg, box, { series, yLabel: "mean contrast", ...labels });
  markIterations(svg, box, row => x(rows[count][row]));
  const negative = { name: "measured ≤ 0", colour: "#e8590c", isTriangle: true };
  const entries = points("measured").some(point => point[1] <= 0) ? [...series, negative] : series;
  const [left, top] = [box.x + box.width - 156, box.y + 6];
  add(svg, "rect", { x: left - 4, y: top, width: 154, height: 18 * entries.length + 2, fill: "white", opacity: 0.85 });
  entries.forEach((entry, index) => legendEntry(svg, left, top + 10 + 18 * index, entry));
}

function markIterations(svg, box, placeOf) {
  const upright = (row, colour, attributes) =>
    line(svg, placeOf(row), box.y, placeOf(row), box.y + box.height, colour, attributes);
  rows.stage.forEach((stage, row) => {
    if (row > 0 && stage !== rows.stage[row - 1]) upright(row - 1, MUTED, { "stroke-dasharray": "2 3" });
  });
  rows.isExcursion.forEach((isExcursion, row) => {
    if (!isExcursion || row === 0) return;
    const [x, width] = [placeOf(row - 1), placeOf(row) - placeOf(row - 1)];
    const shade = { class: "excursion", x, y: box.y, width, height: box.height, fill: "#f2b705", opacity: 0.18 };
    add(add(svg, "rect", shade), "title").append("A β-bump: the controller brightens the hole on purpose");
  });
  rows.isReturn.forEach((isReturn, row) => {
    if (!isReturn) return;
    const mark = write(svg, placeOf(row), box.y + box.height - 6, "↩", { class: "return", "text-anchor": "middle" });
    add(mark, "title").append("The loop went back to a darker shape");
  });
  if (shown) upright(rowOf(shown), "#932667", { class: "cursor", "stroke-width": 1.5, opacity: 0.55 });
}

/** How a snapshot's mean contrast is known, and its figure. A measurement comes first. */
function knowledgeOf(snapshot) {
  const row = rowOf(snapshot);
  return [rows.look[row], ["true", rows.true[row]], ["estimated", rows.estimated[row]]].find(known => known?.[1] > 0) ?? [];
}

const contrastOf = snapshot => knowledgeOf(snapshot)[1];

/** The powers of ten at the ends of the images' colour bar. They follow the run until the reader changes them. */
let [colourLimits, areLimitsChosen] = [null, false];

function fittingLimits() {
  const [darkest, brightest] = extent(snapshots.map(contrastOf), [1e-9, 1e-4]).map(Math.log10);
  // Negative pixels tell the noise, below which colours would only make a dark hole look speckled.
  const image = unpack(snapshots.findLast(snapshot => snapshot.image)?.image ?? "");
  const negative = image.filter(value => value < 0).sort();
  const noise = negative.length > 10 ? Math.log10(-negative[negative.length >> 1]) : -Infinity;
  const high = Math.round(brightest + 1.3);
  return [Math.min(Math.round(Math.max(darkest, noise) - 0.3), high - 2), high];
}

function darkHoleFigure() {
  const size = mapSize(cameraGrid, 412, 280);
  const height = Math.max(size.height, 180);
  const rowHeight = height + MARGIN.top + MARGIN.bottom;
  const svg = newFigure((narrow.matches ? 3 : 1) * rowHeight);
  const top = panel => MARGIN.top + (narrow.matches ? panel * rowHeight : 0);
  const image = (snapshot, letter, x, y) => {
    const box = { x, y: y + (height - size.height) / 2, ...size };
    const isEstimated = !snapshot.image && snapshot.contrast;
    const values = snapshot.image ? unpack(snapshot.image) : isEstimated ? laidOn(cameraGrid, snapshot.contrast) : [];
    const when = snapshot.iteration ? `After iteration ${snapshot.iteration}` : "Before";
    const [kind, contrast] = knowledgeOf(snapshot);
    const title = [`(${letter}) ${when}`, ...(contrast ? [`: ${kind} `, ...scientific(contrast)] : [])];
    add(svg, "rect", { ...box, fill: "#969ba5" });
    const scale = logScale(...colourLimits);
    outlineHole(svg, map(svg, box, { grid: cameraGrid, values, scale, colours: INFERNO, barLabel: "contrast", title }));
    if (!snapshot.image) {
      write(svg, x + 8, box.y + 18, isEstimated ? "estimated: no unprobed frame" : "no unprobed frame", {
        fill: "white",
      });
    }
  };
  const side = size.width + MARGIN.left + MARGIN.right;
  const inset = narrow.matches ? (figureWidth() - side) / 2 : 0;
  image(snapshots[0], "a", inset + MARGIN.left, top(0));
  const [x, right] = narrow.matches ? [68, 12] : [side + 80, side + 12];
  const box = { x, y: top(1), width: figureWidth() - x - right, height };
  contrastChart(svg, box, "iteration", { title: "(b) Contrast", xLabel: "iteration" });
  image(shown, "c", figureWidth() - inset - side + MARGIN.left, top(2));
  return svg;
}

function contrastFigure() {
  const points = rows.consistency.map((value, row) => [rows.frames[row], value]).filter(point => point[1] > 0);
  const svg = newFigure(points.length && narrow.matches ? 610 : 370);
  const box = { x: 68, y: MARGIN.top, width: points.length && !narrow.matches ? 680 : figureWidth() - 80, height: 290 };
  contrastChart(svg, box, "frames", { title: "Contrast", xLabel: "frames", firstX: rows.firstFrame });
  if (points.length) {
    const beside = { ...box, ...(narrow.matches ? { y: 400, height: 160 } : { x: 840, width: figureWidth() - 852 }) };
    const series = [{ name: "consistency", colour: "#21918c", points }];
    const labels = { title: "Consistency", xLabel: "frames", yLabel: "seen / allowed for" };
    const { x, y } = chart(svg, beside, { series, include: [0.1, 10], firstX: rows.firstFrame, ...labels });
    line(svg, beside.x, y(1), beside.x + beside.width, y(1), MUTED);
    markIterations(svg, beside, row => x(rows.frames[row]));
  }
  return svg;
}

function mirrorsFigure() {
  const command = unpack(shown.command);
  let start = 0;
  const panels = data.mirrors.map(([width, height], index) => {
    const values = command.subarray(start, (start += width * height));
    const rms = Math.sqrt(values.reduce((sum, value) => sum + value * value, 0) / values.length);
    const [across, up] = [width, height].map(length => strip([[0, length - 1]], 0, 1));
    return {
      grid: { across, up, xLabel: "column", yLabel: "row" },
      values,
      colours: DIVERGING,
      barLabel: "nm",
      scale: linearScale(-greatestHeight, greatestHeight),
      title: `Mirror ${index}: ${+rms.toPrecision(2)} nm rms`,
    };
  });
  return gallery(panels, 3, 290);
}

function absent(what) {
  const svg = newFigure(60);
  write(svg, figureWidth() / 2, 35, `There is no ${what} at iteration ${shown.iteration}.`, {
    "text-anchor": "middle",
    fill: MUTED,
  });
  return svg;
}

function estimateFigure() {
  if (!shown.contrast) return absent("estimate");
  const squares = [
    ["Estimated |E|²", shown.contrast],
    ["Its variance", shown.variance],
    ["Its true |error|²", shown.error],
  ];
  const known = squares
    .filter(([, plane]) => plane)
    .map(([title, plane]) => ({ title, values: laidOn(holeGrid, plane) }));
  const top = Math.ceil(Math.log10(extent(known.flatMap(({ values }) => values))[1] || 1) - 0.3);
  const shared = { grid: holeGrid, scale: logScale(top - 3, top), colours: INFERNO, barLabel: "contrast" };
  const panels = known.map(panel => ({ ...panel, ...shared }));
  panels.splice(1, 0, {
    title: `Its phase at ${data.phaseWavelengthNm} nm`,
    grid: holeGrid,
    values: laidOn(holeGrid, shown.phase),
    scale: linearScale(-Math.PI, Math.PI),
    colours: CYCLIC,
    barLabel: "radians",
  });
  return gallery(panels, panels.length === 3 ? 3 : 2, 250);
}

function incoherentFigure() {
  if (!shown.incoherent) return absent("estimate of incoherent light");
  const planes = [
    ["Incoherent light", shown.incoherent],
    ["Its uncertainty, 1 σ", shown.incoherent_uncertainty],
  ];
  const panels = planes.map(([title, plane]) => {
    const values = laidOn(holeGrid, plane);
    return { title, grid: holeGrid, values, colours: VIRIDIS, ...inPowersOfTen(0, Math.max(extent(values)[1], 1e-30)) };
  });
  return gallery(panels, 2, 280, (svg, { x, y }) =>
    data.planets.forEach(([across, up], index) => {
      ringPlanet(svg, x(across), y(up), 20, "white");
      write(svg, x(across) + 17, y(up) - 17, String(index + 1), { fill: "white", "font-weight": "bold" });
    }),
  );
}

const figures = [
  mount("dark-hole", darkHoleFigure),
  mount("limit", limitFigure),
  mount("contrast", contrastFigure),
  mount("mirrors", mirrorsFigure),
  mount("estimate", estimateFigure),
  mount("incoherent", incoherentFigure),
];
/** These do not follow the slider. */
const scienceFigures = [mount("science", scienceFigure), mount("detection-limit", detectionLimitFigure)];

function addColourLimits() {
  const fields = html("fieldset", { id: "colours" });
  fields.append(html("legend", { textContent: "Colours, in powers of ten," }));
  ["from", "to"].forEach((textContent, end) => {
    const input = html("input", { type: "number", min: -30, max: 3 });
    input.oninput = () => {
      areLimitsChosen = true;
      const [low, high] = colourLimits.with(end, input.valueAsNumber);
      if (!input.validity.valid || !(low < high)) return;
      colourLimits[end] = input.valueAsNumber;
      figures[0]();
    };
    fields.appendChild(html("label", { textContent })).append(input);
  });
  document.getElementById("dark-hole").after(fields);
}

function show(place) {
  shown = snapshots[place];
  Object.assign(document.getElementById("iteration"), { max: snapshots.length - 1, value: place });
  const position = `Iteration ${shown.iteration} of ${rows.iteration.at(-1)}${data.isRunning ? " so far" : ""}`;
  document.querySelector("#slider output").value = `${position} · frame ${rows.frames[rowOf(shown)]}`;
  figures.forEach(draw => draw());
}

function addSlider() {
  const [slider, play] = ["iteration", "play"].map(id => document.getElementById(id));
  let timer = null;
  const advance = () => {
    show((slider.valueAsNumber + 1) % snapshots.length);
    if (shown === snapshots.at(-1)) pause();
    else [timer, play.textContent] = [setTimeout(advance, 200), "Pause"];
  };
  const pause = () => {
    clearTimeout(timer);
    [timer, play.textContent] = [null, "Play"];
  };
  play.onclick = () => (timer ? pause() : advance());
  slider.oninput = () => {
    pause();
    show(slider.valueAsNumber);
  };
}

/** A slider at the end goes on with the run. Anywhere else, it stays at its iteration. */
function drawRun() {
  // Another run has taken this one's place.
  if (JSON.stringify(data.camera) !== JSON.stringify(camera)) return location.reload();
  const wanted = shown && shown !== snapshots.at(-1) ? shown.iteration : Infinity;
  ({ history: rows, snapshots } = data);
  scienceFigures.forEach(draw => draw());
  if (!snapshots.length) {
    shown = null;
    return figures.forEach(draw => draw());
  }
  if (!document.getElementById("colours")) {
    addColourLimits();
    addSlider();
  }
  if (!areLimitsChosen) {
    colourLimits = fittingLimits();
    document.querySelectorAll("#colours input").forEach((input, end) => (input.value = colourLimits[end]));
  }
  // One scale serves every iteration, so that the shapes are seen to grow.
  greatestHeight = extent(snapshots.map(({ command }) => extent(unpack(command).map(Math.abs))[1]))[1] || 1;
  document.getElementById("slider").hidden = snapshots.length === 1;
  show(Math.max(snapshots.findLastIndex(({ iteration }) => iteration <= wanted), 0));
}

follow(drawRun);
