// The figures of a fit: frames beside the model, the aberrations and the gains.

/** A scale about `middle` that holds all but the farthest hundredth of the values. */
function scaleAbout(middle, values) {
  const sizes = values.map(value => Math.abs(value - middle)).filter(Number.isFinite).sort();
  const most = sizes[Math.floor(0.99 * sizes.length)] || 1;
  return linearScale(middle - most, middle + most);
}

function framesFigure() {
  const panels = data.frames.flatMap(({ number, isHeldBack, grid, counts, model, residual }) => {
    const high = Math.ceil(Math.log10(Math.max(extent(unpack(model))[1], 10)));
    const light = { grid: axes(grid, "λ/D"), scale: logScale(Math.max(high - 5, 0), high), colours: INFERNO, barLabel: "counts" };
    const shares = unpack(residual);
    return [
      { ...light, values: unpack(counts), title: `frame ${number}${isHeldBack ? ", held back" : ""}` },
      { ...light, values: unpack(model), title: "model" },
      { ...light, values: shares, scale: scaleAbout(0, shares), colours: DIVERGING, barLabel: "share", title: "residual" },
    ];
  });
  return gallery(panels, 3, 240);
}

function mapsFigure() {
  const panel = ({ name, unit, grid, values }) => {
    const inBeam = Array.from(unpack(values), value => (Number.isNaN(value) ? undefined : value));
    return { grid: axes(grid, "D"), values: inBeam, scale: scaleAbout(0, unpack(values)), colours: DIVERGING, barLabel: unit, title: name };
  };
  return gallery(data.maps.map(panel), 2, 300);
}

function gainsFigure() {
  const panel = ({ grid, values }, mirror) => {
    const gains = unpack(values);
    const usual = gains.filter(gain => gain !== 0).sort();
    const scale = scaleAbout(usual[usual.length >> 1], usual);
    return { grid: axes(grid, "actuators"), values: gains, scale, colours: VIRIDIS, barLabel: "gain", title: `mirror ${mirror}` };
  };
  return gallery(data.gains.map(panel), 2, 300);
}

mount("frames", framesFigure)();
mount("maps", mapsFigure)();
mount("gains", gainsFigure)();
