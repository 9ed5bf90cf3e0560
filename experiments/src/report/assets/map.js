// Images with axes and a colour bar.

/** 256 colours through evenly spaced stops. */
function palette(text) {
  const stops = text.split(" ").map(hex => hex.match(/../g).map(pair => parseInt(pair, 16)));
  return Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    return [...stops[below].map((value, part) => value + (place - below) * (stops[below + 1][part] - value)), 255];
  });
}

// The first two are Nathaniel Smith and Stéfan van der Walt's inferno and, with Eric Firing, viridis (CC0).
const INFERNO = palette(
  "000004 0c0826 240c4f 420a68 5d126e 781c6d 932667 ae305c c73e4c dd513a ed6925 f8850f fca50a fac62d f2e661 fcffa4",
);
const VIRIDIS = palette("440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725");
const DIVERGING = palette("12356b 2f6db3 93bbdc f8f7f5 eeab8b c4473c 6e1023");
const CYCLIC = palette("2b1a3d 46479e 6f9bc8 e9e6e6 d08f6e 983a50 2b1a3d");
const MISSING = [150, 155, 165, 255];
/** The room that a map's labels and colour bar take around it. */
const MARGIN = { left: 54, right: 78, top: 30, bottom: 50 };

/** The values of a plane, which are the upper halves of 32-bit floats. */
function unpack(plane) {
  const bytes = atob(plane);
  const bits = new Uint32Array(bytes.length / 2);
  return new Float32Array(
    bits.map((_, i) => (bytes.charCodeAt(2 * i) << 16) | (bytes.charCodeAt(2 * i + 1) << 24)).buffer,
  );
}

/**
 * One axis of a map. It shows the `runs` of pixels, each [first, last], with a gap between two;
 * `origin` is the pixel at 0, and `perUnit` the pixels in one unit of its labels.
 */
function strip(runs, origin, perUnit) {
  const gap = Math.max(2, Math.round(runs.reduce((sum, [first, last]) => sum + last - first + 1, 0) / 14));
  let length = -gap;
  const pieces = runs.map(([first, last]) => {
    const start = length + gap;
    length = start + last - first + 1;
    return { first, last, start };
  });
  const unit = pixel => (pixel - origin) / perUnit;
  const place = pixel => {
    const piece = pieces.find(({ last }) => pixel <= last + 0.5) ?? pieces.at(-1);
    return piece.start + pixel - piece.first + 0.5;
  };
  const pixelAt = cell => {
    const piece = pieces.findLast(({ start }) => start <= cell) ?? pieces[0];
    return piece.first + cell - piece.start;
  };
  const ticks = count =>
    pieces.flatMap(({ first, last }) =>
      roundNumbers(unit(first - 0.5), unit(last + 0.5), 1e9, length / perUnit / count).map(value => ({
        share: place(origin + value * perUnit) / length,
        label: plain(value),
      })),
    );
  const gaps = pieces.slice(1).map(({ start }) => (start - gap / 2) / length);
  return {
    length,
    place,
    ticks,
    gaps,
    unitAt: cell => unit(pixelAt(cell)),
    shareOf: v => place(origin + v * perUnit) / length,
  };
}

/** The axes of a whole image. */
function axes({ size, centre, perUnit }, unit) {
  const [across, up] = [0, 1].map(axis => strip([[0, size[axis] - 1]], centre[axis], perUnit));
  return { across, up, xLabel: `x (${unit})`, yLabel: `y (${unit})` };
}

/** The largest map of this shape that, with its margins, is `width` wide and at most `height` high. */
function mapSize({ across, up }, width, height) {
  const cell = Math.min((width - MARGIN.left - MARGIN.right) / across.length, height / up.length);
  return { width: cell * across.length, height: cell * up.length };
}

/** Cells as a PNG with the first row at the bottom, enlarged so that no viewer blurs them. */
function picture(width, height, colourOf) {
  const pixels = new ImageData(width, height);
  for (let cell = 0; cell < width * height; cell++) {
    pixels.data.set(colourOf(cell), 4 * ((height - 1 - Math.floor(cell / width)) * width + (cell % width)));
  }
  const canvas = factor => html("canvas", { width: width * factor, height: height * factor });
  const [small, large] = [canvas(1), canvas(Math.ceil(360 / Math.max(width, height)))];
  // Read back at once, so it is quicker without the graphics card.
  small.getContext("2d", { willReadFrequently: true }).putImageData(pixels, 0, 0);
  const context = Object.assign(large.getContext("2d", { willReadFrequently: true }), { imageSmoothingEnabled: false });
  context.drawImage(small, 0, 0, large.width, large.height);
  return large.toDataURL();
}

function addPicture(svg, box, source) {
  const image = add(svg, "image", { ...box, preserveAspectRatio: "none", style: "image-rendering:pixelated" });
  image.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", source);
  return image;
}

/**
 * Draws `values`, row by row on `grid`, in `box`. A value that is NaN is missing, and one that is
 * undefined is not part of the map. Gives the functions that place an x and a y.
 */
function map(svg, box, { grid, values, scale, colours, barLabel, title }) {
  const { across, up } = grid;
  const colourOf = value => {
    if (value === undefined) return [0, 0, 0, 0];
    return Number.isNaN(value) ? MISSING : colours[Math.round(255 * Math.min(Math.max(scale.share(value), 0), 1))];
  };
  const image = addPicture(
    svg,
    box,
    picture(across.length, up.length, cell => colourOf(values[cell])),
  );
  image.onpointermove = event => showReadout(event, grid, values);
  image.onpointerleave = () => (readout.hidden = true);

  const [x, y] = [share => box.x + box.width * share, share => box.y + box.height * (1 - share)];
  const xTicks = across.ticks(box.width / 42).map(({ share, label }) => ({ at: x(share), label }));
  const yTicks = up.ticks(box.height / 36).map(({ share, label }) => ({ at: y(share), label }));
  frame(svg, box, { title, xTicks, yTicks, xLabel: grid.xLabel, yLabel: grid.yLabel, yLabelGap: 36 });
  for (const gap of across.gaps) [0, 1].forEach(edge => axisBreak(svg, x(gap), y(edge), 20));
  for (const gap of up.gaps) [0, 1].forEach(edge => axisBreak(svg, x(edge), y(gap), 110));
  colourBar(svg, { x: box.x + box.width + 8, y: box.y, width: 11, height: box.height }, scale, colours, barLabel);
  return { x: value => x(across.shareOf(value)), y: value => y(up.shareOf(value)) };
}

/** Draws the edge of a dark hole's pixels, each [column, row], on a map. */
function outline(svg, { x, y }, holePixels, inLambdaD) {
  const inside = new Set(holePixels.map(String));
  const corner = (column, row) => `${x(inLambdaD(column, 0)).toFixed(1)} ${y(inLambdaD(row, 1)).toFixed(1)}`;
  const edges = holePixels.flatMap(([column, row]) =>
    [
      [1, 0],
      [-1, 0],
      [0, 1],
      [0, -1],
    ]
      .filter(([right, up]) => !inside.has(String([column + right, row + up])))
      .map(([right, up]) => {
        const ends = [1, -1].map(side => corner(column + (right + side * up) / 2, row + (up + side * right) / 2));
        return `M${ends[0]}L${ends[1]}`;
      }),
  );
  add(svg, "path", {
    class: "hole",
    d: edges.join(""),
    stroke: "#4de1ff",
    "stroke-width": 1.4,
    "stroke-linecap": "square",
  });
}

function axisBreak(svg, x, y, degrees) {
  const mark = add(svg, "g", { transform: `translate(${x} ${y}) rotate(${degrees})` });
  add(mark, "rect", { x: -2, y: -5, width: 4, height: 10, fill: "white" });
  add(mark, "path", { d: "M-2 -5v10M2 -5v10", stroke: INK });
}

function colourBar(svg, box, scale, colours, label) {
  const right = box.x + box.width;
  addPicture(
    svg,
    box,
    picture(1, 256, level => colours[level]),
  );
  add(svg, "rect", { ...box, fill: "none", stroke: INK, "stroke-width": 0.6 });
  for (const { value, label } of scale.ticks(box.height / 30)) {
    const at = box.y + box.height * (1 - scale.share(value));
    line(svg, right, at, right + 3, at, INK);
    write(svg, right + 5, at + 4.5, label, { "font-size": 13 });
  }
  writeUpright(svg, right + 54, box.y + box.height / 2, label);
}

const readout = document.body.appendChild(html("div", { id: "readout", hidden: true }));

function showReadout(event, { across, up }, values) {
  const bounds = event.target.getBoundingClientRect();
  const cell = (share, { length }) => Math.min(Math.max(Math.floor(share * length), 0), length - 1);
  const column = cell((event.clientX - bounds.left) / bounds.width, across);
  const row = cell((bounds.bottom - event.clientY) / bounds.height, up);
  const value = values[row * across.length + column];
  readout.hidden = value === undefined;
  if (readout.hidden) return;
  const figure = Math.abs(value) < 0.01 && value !== 0 ? value.toExponential(1) : String(+value.toPrecision(2));
  const position = [across.unitAt(column), up.unitAt(row)].map(unit => +unit.toFixed(2)).join(", ");
  readout.textContent = `${Number.isNaN(value) ? "missing" : figure} at (${position})`;
  Object.assign(readout.style, { left: `${event.clientX + 14}px`, top: `${event.clientY + 14}px` });
}

/** A figure of maps in rows of up to `columns`. `decorate` is given each one's placing functions. */
function gallery(panels, columns, mostHeight, decorate = () => {}) {
  const perRow = narrow.matches ? 1 : Math.min(columns, panels.length);
  const sizes = panels.map(({ grid }) => mapSize(grid, figureWidth() / perRow - 8, mostHeight));
  const [width, height] = ["width", "height"].map(side => extent(sizes.map(size => size[side]))[1]);
  const pitch = Math.min(figureWidth() / perRow, width + MARGIN.left + MARGIN.right + 60);
  const [left, rowHeight] = [(figureWidth() - perRow * pitch) / 2, height + MARGIN.top + MARGIN.bottom];
  const inset = (pitch - width - MARGIN.right + MARGIN.left) / 2;
  const svg = newFigure(Math.ceil(panels.length / perRow) * rowHeight);
  panels.forEach((panel, index) => {
    const corner = {
      x: left + (index % perRow) * pitch + inset,
      y: Math.floor(index / perRow) * rowHeight + MARGIN.top,
    };
    decorate(svg, map(svg, { ...corner, ...sizes[index] }, panel));
  });
  return svg;
}
