// A figure's place on the page, and saving it.

/** A PNG is 3450 pixels wide: 480 to the inch across a journal's page. */
const PNG_MAGNIFICATION = 3;

/** If the page has a place for this figure, gives the function that fills it with what `draw` makes. */
function mount(name, draw) {
  const place = document.getElementById(name);
  if (!place) return () => {};
  const buttons = html("div", { className: "save" });
  for (const [suffix, convert] of [
    ["svg", asSvg],
    ["png", asPng],
  ]) {
    const button = html("button", { type: "button", textContent: suffix.toUpperCase() });
    button.title = `Save this figure as ${button.textContent}`;
    button.onclick = async () => download(`${data.name}-${name}.${suffix}`, await convert(place.firstChild));
    buttons.append(button);
  }
  place.before(buttons);
  return () => {
    const svg = draw();
    svg.setAttribute("aria-label", place.parentNode.querySelector("h2").textContent);
    place.replaceChildren(svg);
  };
}

/** The figure on white, without what only marks the slider's place. */
function asSvg(svg) {
  const copy = svg.cloneNode(true);
  const { width, height } = svg.viewBox.baseVal;
  copy.setAttribute("width", width);
  copy.setAttribute("height", height);
  copy.querySelectorAll(".cursor").forEach(cursor => cursor.remove());
  copy.prepend(add(null, "rect", { width, height, fill: "white" }));
  return new Blob([new XMLSerializer().serializeToString(copy)], { type: "image/svg+xml" });
}

async function asPng(svg) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(asSvg(svg)) });
  await image.decode();
  const [width, height] = [image.width, image.height].map(side => side * PNG_MAGNIFICATION);
  const canvas = html("canvas", { width, height });
  canvas.getContext("2d").drawImage(image, 0, 0, width, height);
  URL.revokeObjectURL(image.src);
  return new Promise(resolve => canvas.toBlob(resolve));
}

function download(name, blob) {
  html("a", { href: URL.createObjectURL(blob), download: name }).click();
}
