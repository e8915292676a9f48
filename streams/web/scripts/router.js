// Which page the address names, and parts of a page that keep themselves up to date.
const PAGES = {};
const addressOf = (page, query = {}) => {
  const text = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  return `#/${page}${text && "?" + text}`;
};
const pageOf = (kind, id) => `#/${kind}/${encodeURIComponent(id)}`;
const link = (text, href, properties) => element("a", [text], {href, ...properties});
const trackLink = id => id ? link(id, pageOf("track", id)) : "";
const sensorLink = id => id ? link(id, pageOf("sensor", id)) : "";
const trackPath = (id, part = "") => `tracks/${encodeURIComponent(id)}${part}`;
const complaint = error => error instanceof TypeError ? "The worker does not answer" : error.message;

async function get(path, query) {
  const answer = await fetch(`api/${path}${query ? "?" + new URLSearchParams(query) : ""}`);
  if (!answer.ok) throw new Error(await answer.json().then(body => body.error, () => `${answer.status} ${answer.statusText}`));
  const content = await answer.json(), total = answer.headers.get("X-Total-Count");
  return total === null ? content : {items: content, total: Number(total)};
}

// Again and again while `holder` is on the page. A slow answer is asked for less often, and a hidden tab asks nothing.
async function poll(holder, job, seconds) {
  const start = performance.now();
  await job();
  const again = () => holder.isConnected && (document.hidden ? setTimeout(again, 1000) : poll(holder, job, seconds));
  if (seconds < Infinity) setTimeout(again, Math.max(1000 * seconds, 5 * (performance.now() - start)));
}

// It is drawn again only when its data has changed, and not under a pointer that is reading a chart.
function live(load, draw, seconds = 3) {
  const holder = element("div", [note("Loading…")], {className: "stack", ariaBusy: "true"});
  let shown = null;
  poll(holder, async () => {
    try {
      const data = await load(), text = JSON.stringify(data);
      if (text === shown || holder.querySelector(".tip:not([hidden])")) return;
      const scrolled = [...holder.querySelectorAll(".scroll")].map(one => [one.scrollLeft, one.scrollTop]);
      holder.replaceChildren(...[draw(data)].flat().filter(Boolean));
      holder.querySelectorAll(".scroll").forEach((one, k) => one.scrollTo(...scrolled[k] ?? [0, 0]));
      shown = text;
    } catch (error) {
      holder.replaceChildren(element("p", [complaint(error)], {className: "error"}));
      shown = null;
    } finally {
      holder.ariaBusy = "false";
    }
  }, seconds);
  return holder;
}

// Fields whose values live in the address, so that any view can be shared. Each is a name, a label, and its options
// or the properties of its input.
function filters(page, query, fields, button) {
  const inputs = fields.map(([name, label, kind]) => {
    const options = Array.isArray(kind) && kind.map(([value, text]) => element("option", [text ?? value], {value}));
    const input = options ? element("select", options, {name}) : element("input", [], {name, ...kind});
    if (query[name]) input.value = query[name];
    return element("label", [label, input]);
  });
  const form = element("form", [...inputs, element("button", [button])]);
  form.onsubmit = event => {
    event.preventDefault();
    location.assign(addressOf(page, {...query, offset: "", ...Object.fromEntries(new FormData(form))}));
  };
  form.onchange = event => event.target.tagName === "SELECT" && form.requestSubmit();
  return form;
}

function showPage() {
  const [path, search] = location.hash.slice(1).split("?"), page = document.getElementById("page");
  const [, name, id = ""] = path.startsWith("/") || !path ? path.split("/") : ["", "track", path];  // or the older #ID
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#/${name ?? ""}` ? "page" : null;
  try {
    const parts = PAGES[name || "overview"](Object.fromEntries(new URLSearchParams(search)), decodeURIComponent(id));
    page.replaceChildren(...parts);
  } catch {
    page.replaceChildren(note("There is no such page. ", link("Go to the overview.", "#/")));
  }
}

addEventListener("DOMContentLoaded", () => {
  const state = document.getElementById("state");
  const readiness = status => status.ready ? "Live" : "The worker is not ready";
  poll(state, async () => { state.textContent = await get("status").then(readiness, complaint); }, 3);
  addEventListener("hashchange", () => { showPage(); scrollTo(0, 0); });
  matchMedia("(prefers-color-scheme: dark)").onchange = showPage;
  showPage();
});
