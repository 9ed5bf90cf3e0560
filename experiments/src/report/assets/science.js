// What the science frames show.

const METHOD_COLOURS = { sum: INK, reference: "#e8590c", roll: "#1b9e77", coherent: "#2f6db3" };
const STAR_DASHES = ["none", "5 3", "2 3", "8 3 2 3"];

/** A linear scale, with its colour bar's label, in units of a power of ten. */
function inPowersOfTen(least, greatest) {
  const exponent = Math.floor(Math.log10(greatest));
  const { share, ticks } = linearScale(least, greatest);
  const inUnits = ({ value }) => ({ value, label: plain(value / 10 ** exponent) });
  return { scale: { share, ticks: count => ticks(count).map(inUnits) }, barLabel: ["contrast / ", ...powerOfTen(exponent)] };
}

function ringPlanet(svg, cx, cy, r, stroke) {
  add(svg, "circle", { class: "planet", cx, cy, r, fill: "none", stroke, "stroke-width": 1.5 });
}

function scienceFigure() {
  const panels = data.science.flatMap(({ star, grid, reductions, planets }) =>
    reductions.map(({ name, words, image }, rank) => {
      const values = Array.from(unpack(image), value => (Number.isNaN(value) ? undefined : value));
      const greatest = Math.max(extent(values.filter(Number.isFinite).map(Math.abs))[1], 1e-30);
      return {
        title: `Star ${star}, ${words}`,
        grid: axes(grid, "λ/D"),
        values,
        colours: name === "sum" ? VIRIDIS : DIVERGING,
        ...inPowersOfTen(name === "sum" ? 0 : -greatest, greatest),
        planets: rank ? [] : planets,
      };
    }),
  );
  const undrawn = [...panels];
  return gallery(panels, 3, 260, (svg, { x, y }) =>
    undrawn.shift().planets.forEach(([across, up]) => ringPlanet(svg, x(across), y(up), 16, "#f2b705")),
  );
}

function detectionLimitFigure() {
  const curves = data.science.flatMap(({ star, reductions }, place) =>
    reductions.map(({ name, words, limits }) => ({
      name: `${name}-${star}`,
      label: `star ${star}, ${words}`,
      colour: METHOD_COLOURS[name],
      dashes: STAR_DASHES[(data.science.length - 1 - place) % STAR_DASHES.length],
      points: limits,
    })),
  );
  const points = data.science.flatMap(({ planets }) => planets.map(([x, y, contrast]) => [Math.hypot(x, y), contrast]));
  const found = { name: "planets", label: "planets found", colour: "#932667", dots: true, unjoined: true, points };
  const series = [...curves, found].filter(one => one.points.length);
  const [left, top] = narrow.matches ? [68, 390] : [figureWidth() - 260, MARGIN.top + 10];
  const svg = newFigure(Math.max(370, top + 18 * series.length));
  const box = { x: 68, y: MARGIN.top, width: figureWidth() - (narrow.matches ? 80 : 350), height: 290 };
  const firstX = Math.floor(extent(series.flatMap(one => one.points.map(([x]) => x)))[0]);
  chart(svg, box, { series, firstX, title: "Detection limit", xLabel: "separation (λ/D)", yLabel: "contrast" });
  series.forEach((one, index) => legendEntry(svg, left, top + 18 * index, one));
  return svg;
}
