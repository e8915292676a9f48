"use strict";
const COLOURS = {validated: "#3b7dd8", tentative: "#999", deleted: "#e8933a"};
const byId = id => document.getElementById(id);
const clock = time => time ? time.slice(0, 19).replace("T", " ") : "";
const figure = (value, digits = 0) => value?.toLocaleString("en", {maximumFractionDigits: digits}) ?? "";

async function get(path) {
  const answer = await fetch("api/" + path);
  if (!answer.ok) throw new Error((await answer.json()).error);
  return Object.assign(await answer.json(), {total: Number(answer.headers.get("X-Total-Count"))});
}

// Names come from outside, so text is only ever set as text.
function element(tag, children, properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const link = id => id ? element("a", [id], {href: "#" + encodeURIComponent(id)}) : "";

// Each column is its heading, what it shows of an item, and whether that is a number.
function table(id, items, columns) {
  const row = (tag, cell) =>
    element("tr", columns.map(column => element(tag, [cell(column) ?? ""], {className: column[2] ? "number" : ""})));
  const rows = [row("th", column => column[0]), ...items.map(item => row("td", column => column[1](item)))];
  byId(id).replaceChildren(items.length ? element("table", rows) : element("p", ["None."]));
}

function tiles(id, values) {
  byId(id).replaceChildren(...Object.entries(values).map(([name, text]) => element("div", [element("b", [text]), name])));
}

// A point is x, y and a colour. An axis has a title and its ticks, and may be logarithmic.
function plot(id, points, across, up, radius) {
  const canvas = byId(id), width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  const scale = ({ticks, log}, from, to) => {
    const f = log ? Math.log : value => value, low = f(ticks[0]), high = f(ticks.at(-1));
    return value => from + (to - from) * Math.min(Math.max((f(value) - low) / (high - low), 0), 1);
  };
  const x = scale(across, 68, width - 14), y = scale(up, height - 38, 10);
  Object.assign(pen, {font: "12px system-ui", textAlign: "center", textBaseline: "middle"});
  pen.fillStyle = "#8884";
  for (const tick of up.ticks) pen.fillRect(68, y(tick), width - 82, 1);
  pen.fillStyle = getComputedStyle(canvas).color;
  for (const tick of across.ticks) pen.fillText(figure(tick), x(tick), height - 26);
  for (const tick of up.ticks) pen.fillText(figure(tick, 4), 42, y(tick));
  pen.fillText(across.title, width / 2 + 27, height - 8);
  pen.rotate(-Math.PI / 2);
  pen.fillText(up.title, 14 - height / 2, 7);
  pen.rotate(Math.PI / 2);
  for (const [a, b, colour] of points) {
    pen.fillStyle = colour;
    pen.fillRect(x(a) - radius, y(b) - radius, 2 * radius, 2 * radius);
  }
}

function detail(event) {
  if (event.merged_into) return element("span", ["into ", link(event.merged_into)]);
  if (event.parent_id) return element("span", ["from ", link(event.parent_id)]);
  if (event.pieces) return figure(event.pieces) + (event.pieces === 1 ? " piece" : " pieces");
  return event.delta_v_m_s ? figure(event.delta_v_m_s, 1) + " m/s" : event.evidence.reason ?? event.evidence.sensor_id;
}

const EVENT_COLUMNS = [
  ["Time (UTC)", event => clock(event.time)],
  ["Event", event => event.type],
  ["Track", event => link(event.track_id)],
  ["Detail", detail],
];

async function showCatalog() {
  const query = new URLSearchParams({limit: 100, q: byId("search").value});
  if (byId("status").value) query.set("status", byId("status").value);
  const tracks = await get("tracks?" + query);
  byId("found").textContent = figure(tracks.length) + " of " + figure(tracks.total);
  table("tracks", tracks, [
    ["Track", track => link(track.track_id)],
    ["Name", track => track.name],
    ["Status", track => track.status],
    ["Seen", track => figure(track.detections), true],
    ["Missed", track => figure(track.misses), true],
    ["Perigee (km)", track => figure(track.perigee_km), true],
    ["Apogee (km)", track => figure(track.apogee_km), true],
  ]);
}

let before = null, plotted = -Infinity;

async function showOverview(status) {
  const now = performance.now() / 1000, rate = before ? (status.observations - before.count) / (now - before.time) : 0;
  before = {time: now, count: status.observations};
  const {frames, observations, rejected, unpublished} = status;
  const counts = {frames, observations, "observations/s": rate, rejected, unpublished, ...status.tracks};
  tiles("totals", Object.fromEntries(Object.entries(counts).map(([name, count]) => [name, figure(count)])));

  const [events, sensors, rejects] = await Promise.all(["events?limit=100", "sensors", "rejects?limit=20"].map(get));
  table("events", events, EVENT_COLUMNS);
  table("sensors", sensors, [
    ["Sensor", sensor => sensor.sensor_id],
    ["Health", sensor => sensor.healthy ? "sound" : "sees almost nothing"],
    ["Last frame (UTC)", sensor => clock(sensor.last_frame)],
    ["Passes seen", sensor => figure(100 * sensor.share_of_passes_seen) + "%", true],
    ["Unexplained a frame", sensor => figure(sensor.unexplained_per_frame, 1), true],
  ]);
  table("rejects", rejects, [["Where", reject => reject.source], ["Why", reject => reject.reason]]);
  await showCatalog();
  if (now - plotted > 10) {
    const orbits = await get("orbits");
    const points = Object.entries(orbits).flatMap(([status, list]) =>
      status in COLOURS ? list.map(([height, tilt]) => [tilt, Math.max(height, 1), COLOURS[status]]) : []);
    const across = {title: "inclination (degrees)", ticks: [0, 30, 60, 90, 120, 150]};
    const up = {title: "mean height (km)", ticks: [200, 1000, 5000, 50000], log: true};
    plot("orbits", points, across, up, points.length > 3000 ? 0.7 : 1.6);
    plotted = now;
  }
}

// Its first row is the image's lowest.
function cutOut(image) {
  const greys = atob(image.greys), side = Math.round(Math.sqrt(greys.length)), pixels = new ImageData(side, side);
  for (let k = 0; k < greys.length; k++) {
    const grey = greys.charCodeAt(k);
    pixels.data.set([grey, grey, grey, 255], 4 * ((side - 1 - Math.floor(k / side)) * side + k % side));
  }
  const canvas = element("canvas", [], {width: side, height: side, title: image.side_px + " pixels wide"});
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  const facts = `${image.sensor_id}, SNR ${figure(image.snr, 1)}`;
  return element("figure", [canvas, element("figcaption", [clock(image.time), element("br", []), facts])]);
}

// The first member is the root.
function branch(member, family, shown) {
  const children = family.slice(1).filter(other => other.parent_id === member.track_id);
  const name = member.track_id === shown ? element("b", [shown]) : link(member.track_id);
  const facts = [member.name, member.status, children.length && figure(children.length) + " spawned"].filter(Boolean);
  const below = children.length ? [element("ul", children.map(child => branch(child, family, shown)))] : [];
  return element("li", [name, " ", element("small", [facts.join(", ")]), ...below]);
}

async function showTrack(id) {
  const path = "tracks/" + encodeURIComponent(id), events = "events?track_id=" + encodeURIComponent(id);
  const parts = [path, path + "/history", path + "/images", path + "/family", events];
  const [track, looks, images, family, own] = await Promise.all(parts.map(get));
  byId("name").textContent = (track.track_id + " " + track.name).trim();
  byId("kin").replaceChildren(...track.merged_into ? ["Merged into ", link(track.merged_into)] : []);
  tiles("facts", {
    status: track.status,
    seen: figure(track.detections),
    missed: figure(track.misses),
    "perigee (km)": figure(track.perigee_km),
    "apogee (km)": figure(track.apogee_km),
    "inclination (°)": figure(track.inclination_deg, 2),
  });
  const dots = value => looks.flatMap((look, index) =>
    value(look) === null ? [] : [[index + 1, value(look), look.seen ? COLOURS.validated : COLOURS.deleted]]);
  const across = {title: "look", ticks: [0, 6, 12, 18, 24]};
  plot("validity", dots(look => look.probability_valid), across, {title: "probability", ticks: [0, 0.5, 1]}, 3);
  const up = {title: "degrees", ticks: [0.0001, 0.001, 0.01, 0.1, 1, 10], log: true};
  plot("residuals", dots(look => look.angle_residual_deg), across, up, 3);
  [byId("images-section").hidden, byId("family-section").hidden] = [!images.length, family.length < 2];
  byId("images").replaceChildren(...images.toReversed().map(cutOut));
  byId("family").replaceChildren(element("ul", [branch(family[0], family, id)], {className: "tree"}));
  table("own-events", own, EVENT_COLUMNS);
  table("looks", looks.toReversed(), [
    ["Time (UTC)", look => clock(look.time)],
    ["Sensor", look => look.sensor_id],
    ["Outcome", look => look.seen ? "seen" : "missed"],
    ["Angle (°)", look => figure(look.angle_residual_deg, 4), true],
    ["Range (km)", look => figure(look.range_residual_km, 3), true],
    ["Valid", look => figure(look.probability_valid, 4), true],
  ]);
}

async function show() {
  try {
    const id = decodeURIComponent(location.hash.slice(1)), status = await get("status");
    [byId("overview").hidden, byId("track").hidden] = [Boolean(id), !id];
    await (id ? showTrack(id) : showOverview(status));
    byId("state").textContent = status.ready ? "Live" : "The worker is not ready";
  } catch (error) {
    byId("state").textContent = error instanceof TypeError ? "The worker does not answer" : error.message;
  }
}

byId("search").oninput = byId("status").onchange = showCatalog;
onhashchange = onresize = () => { plotted = -Infinity; show(); };
(async function refresh() { await show(); setTimeout(refresh, 2000); })();
