// A figure's place on the page, and saving it.

/** A wide figure's PNG has 3450 pixels across: 480 to the inch on a journal's page. */
const PNG_MAGNIFICATION = 3;

/** Gives the function that fills this figure's place, if the page has one, with what `draw` makes. */
function mount(name, draw) {
  const fill = () => {
    const place = document.getElementById(name);
    if (!place) return;
    if (!place.parentNode.querySelector(".save")) place.before(saveButtons(name, place));
    const svg = draw();
    svg.setAttribute("aria-label", place.parentNode.querySelector("h2").textContent);
    place.replaceChildren(svg);
  };
  narrow.addEventListener("change", () => document.querySelector(`#${name} svg`) && fill());
  return fill;
}

function saveButtons(name, place) {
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
  return buttons;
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
