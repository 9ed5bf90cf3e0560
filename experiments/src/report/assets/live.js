// Following a run that goes on. A page on disk may not read files, but it may show one in a frame. So it loads
// itself in a hidden frame, and that copy, which draws nothing, hands over what it holds.

const MESSENGER = "darkhole-news";
/** The page looks for news less often the longer there has been none, between these times in ms. */
const [SOONEST, LATEST] = [2000, 20000];

const main = document.querySelector("main");
/** What the file holds, before any script has added to it. */
const contents = () => ({
  parts: [...main.children].map(part => part.outerHTML),
  numbers: document.getElementById("data").textContent,
  written: Date.parse(document.lastModified),
});
const keyOf = part => `${part.tagName} ${part.id} ${part.querySelector("h2")?.textContent}`;

/** Calls `draw` now, and again whenever `data` and the page have been renewed. */
function follow(draw) {
  if (window.name === MESSENGER) return parent.postMessage(contents(), location.protocol === "file:" ? "*" : "/");
  let [known, messenger, timer] = [contents(), null, null];
  const look = () => {
    messenger?.remove();
    const status = document.getElementById("live");
    if (!status) return;
    status.hidden = !data.isRunning;
    status.textContent = `In progress, as of ${new Date(known.written).toLocaleString()}. This page follows the run.`;
    timer = setTimeout(() => {
      // A browser will not show a page within itself at the very same address.
      const src = Object.assign(new URL(location), { search: Date.now(), hash: "" });
      if (!document.hidden) messenger = document.body.appendChild(html("iframe", { name: MESSENGER, src, hidden: true }));
      // The file may be missing for a while, and then no news comes.
      timer = setTimeout(look, document.hidden ? 0 : LATEST);
    }, Math.min(Math.max((Date.now() - known.written) / 10, SOONEST), LATEST));
  };
  addEventListener("message", ({ source, data: news }) => {
    if (!source || source !== messenger?.contentWindow) return;
    if (news.numbers !== known.numbers || news.parts.join() !== known.parts.join()) {
      keepingPlace(() => {
        renewParts(known.parts, news.parts);
        data = JSON.parse(news.numbers);
        draw();
      });
    }
    known = news;
    clearTimeout(timer);
    look();
  });
  draw();
  look();
}

/** Parts that are as they were stay in the page, with the reader's focus, selection and settings. */
function renewParts(older, newer) {
  const standing = new Map(older.map((source, index) => [source, main.children[index]]));
  const parts = newer.map(source => standing.get(source) ?? html("div", { innerHTML: source }).firstChild);
  [...main.children].filter(part => !parts.includes(part)).forEach(part => part.remove());
  parts.forEach((part, index) => part === main.children[index] || main.insertBefore(part, main.children[index] ?? null));
}

/** Keeps the part at the top of the window where it is, and each wide table as far to the side as it was. */
function keepingPlace(change) {
  const topOf = part => part?.getBoundingClientRect().top;
  const anchor = [...main.querySelectorAll("section")].find(part => part.getBoundingClientRect().bottom > 0);
  const [key, top, isAtTop] = [keyOf(anchor), topOf(anchor), scrollY === 0];
  const sideways = [...main.querySelectorAll("table")].map(({ id, parentNode }) => [id, parentNode.scrollLeft]);
  change();
  sideways.forEach(([id, left]) => document.getElementById(id)?.parentNode.scrollTo({ left }));
  const moved = topOf([...main.children].find(part => keyOf(part) === key)) - top;
  if (moved && !isAtTop) scrollBy(0, moved);
}
