// The live catalog round the Earth, in an orthographic view. Heights are compressed, so that all orbits fit.
const RADIANS = Math.PI / 180;
const shownRadius = heightKm => 1 + 0.17 * Math.log(1 + Math.max(heightKm, 0) / 700);
const globeView = {longitude: 10, latitude: 25, zoom: 1};  // kept from one visit to the next

function vectorsOf(count, longitudeOf, latitudeOf, radiusOf = () => 1) {
  const vectors = new Float32Array(3 * count);
  for (let k = 0; k < count; k++) {
    const longitude = longitudeOf(k) * RADIANS, latitude = latitudeOf(k) * RADIANS, level = radiusOf(k) * Math.cos(latitude);
    vectors.set([level * Math.cos(longitude), level * Math.sin(longitude), radiusOf(k) * Math.sin(latitude)], 3 * k);
  }
  return vectors;
}

const COASTS = LAND.map(ring => vectorsOf(ring.length / 2, k => ring[2 * k] / 10, k => ring[2 * k + 1] / 10));

// To right, up and towards the viewer, in Earth radii.
function turned(vectors, into = new Float32Array(vectors.length)) {
  const [sinL, cosL] = [Math.sin(globeView.longitude * RADIANS), Math.cos(globeView.longitude * RADIANS)];
  const [sinB, cosB] = [Math.sin(globeView.latitude * RADIANS), Math.cos(globeView.latitude * RADIANS)];
  for (let k = 0; k < vectors.length; k += 3) {
    const outward = cosL * vectors[k] + sinL * vectors[k + 1];
    into[k] = cosL * vectors[k + 1] - sinL * vectors[k];
    into[k + 1] = cosB * vectors[k + 2] - sinB * outward;
    into[k + 2] = sinB * vectors[k + 2] + cosB * outward;
  }
  return into;
}

// The pen's unit is the Earth's radius, with y up.
function drawEarth(pen, sun) {
  pen.fillStyle = colour("sea");
  pen.beginPath();
  pen.arc(0, 0, 1, 0, 2 * Math.PI);
  pen.fill();
  pen.fillStyle = colour("land");
  pen.beginPath();
  for (const ring of COASTS.map(coast => turned(coast))) {
    for (let k = 0; k < ring.length; k += 3) {
      const toLimb = ring[k + 2] < 0 ? 1 / Math.hypot(ring[k], ring[k + 1]) : 1;  // what is behind is laid on the limb
      pen[k ? "lineTo" : "moveTo"](toLimb * ring[k], toLimb * ring[k + 1]);
    }
  }
  pen.fill("evenodd");
  if (!sun) return;
  const [x, y, z] = turned(sun), towards = Math.atan2(y, x);
  pen.fillStyle = "#00081830";
  pen.beginPath();
  pen.arc(0, 0, 1, towards + Math.PI / 2, towards + 1.5 * Math.PI);
  pen.ellipse(0, 0, Math.abs(z), 1, towards, 1.5 * Math.PI, Math.PI / 2, z > 0);
  pen.fill();
}

// A name that would run into another is left out.
function drawSites(pen, sites, unit, ratio) {
  Object.assign(pen, {fillStyle: colour("ink"), strokeStyle: colour("card"), lineWidth: 3 * ratio, lineJoin: "round"});
  pen.font = `600 ${11 * ratio}px system-ui`;
  const written = [];
  for (const site of sites) {
    const [right, up, towards] = turned(vectorsOf(1, () => site.longitude_deg, () => site.latitude_deg));
    if (towards < 0) continue;
    const x = pen.canvas.width / 2 + unit * right - 4 * ratio, y = pen.canvas.height / 2 - unit * up + 4 * ratio;
    const end = x + pen.measureText("▲ " + site.sensor_id).width;
    const crowded = written.some(other => Math.abs(other.y - y) < 11 * ratio && other.x < end && x < other.end);
    const text = crowded ? "▲" : "▲ " + site.sensor_id;
    if (!crowded) written.push({x, y, end});
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
}

const pixelOf = hex => new Uint32Array(Uint8Array.of(...hex.match(/\w\w/g).map(part => parseInt(part, 16)), 255).buffer)[0];

function globe() {
  const canvas = element("canvas", [], {role: "img", ariaLabel: "The live catalog round the Earth"});
  const zoomButton = (text, factor, ariaLabel) => element("button", [text], {ariaLabel, onclick: () => zoom(factor)});
  const holder = box("globe", canvas, zoomButton("+", 1.3, "Zoom in"), zoomButton("−", 1 / 1.3, "Zoom out"));
  const showTip = tooltip(holder), caption = note("Loading…"), names = new Map(), layer = new OffscreenCanvas(1, 1);
  let tracks = null, sites = [], vectors = new Float32Array(), seen = vectors, sun = null, reach = 1.3;
  let drag = null, hovered = -1, waiting = false, dots = null;
  const scale = () => globeView.zoom * Math.min(canvas.clientWidth, canvas.clientHeight) / 2 / reach;
  const hidden = k => seen[3 * k + 2] < 0 && seen[3 * k] ** 2 + seen[3 * k + 1] ** 2 < 1;

  function draw() {
    waiting = false;
    const pen = canvas.getContext("2d"), ratio = devicePixelRatio, unit = scale() * ratio;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map(side => Math.round(side * ratio));
    if (!width) return;
    if (dots?.width !== width || dots.height !== height) {
      dots = new ImageData(width, height);
      for (const one of [canvas, layer]) Object.assign(one, {width, height});
    }
    pen.reset();
    pen.setTransform(unit, 0, 0, -unit, width / 2, height / 2);
    drawEarth(pen, sun);
    pen.resetTransform();
    plotTracks(unit, Math.round(ratio * Math.min((vectors.length > 9000 ? 1 : 3) * Math.sqrt(globeView.zoom), 4)));
    layer.getContext("2d").putImageData(dots, 0, 0);
    pen.drawImage(layer, 0, 0);
    drawSites(pen, sites, unit, ratio);
  }

  // Pixel by pixel, which is several times as fast as a rectangle for each.
  function plotTracks(unit, size) {
    const {width, height} = dots, pixels = new Uint32Array(dots.data.buffer).fill(0);
    const shades = [colour("orange"), colour("blue")].map(pixelOf);
    turned(vectors, seen);
    for (let k = 0; 3 * k < seen.length; k++) {
      const x = Math.round((width - size) / 2 + unit * seen[3 * k]), y = Math.round((height - size) / 2 - unit * seen[3 * k + 1]);
      if (x < 0 || y < 0 || x + size > width || y + size > height || hidden(k)) continue;
      for (let row = y; row < y + size; row++) {
        for (let column = x; column < x + size; column++) pixels[row * width + column] = shades[tracks.status[k]];
      }
    }
  }

  const redraw = () => waiting ||= Boolean(requestAnimationFrame(draw));
  const zoom = factor => { globeView.zoom = Math.min(Math.max(globeView.zoom * factor, 0.7), 12); redraw(); };

  function trackAt({offsetX, offsetY}) {
    const unit = scale(), x = (offsetX - canvas.clientWidth / 2) / unit, y = (canvas.clientHeight / 2 - offsetY) / unit;
    let nearest = (HOVER_PX / 2 / unit) ** 2, found = -1;
    for (let k = 0; 3 * k < seen.length; k++) {
      const square = (seen[3 * k] - x) ** 2 + (seen[3 * k + 1] - y) ** 2;
      if (square < nearest && !hidden(k)) [nearest, found] = [square, k];
    }
    return found;
  }

  function describe(event) {
    const k = hovered = trackAt(event), id = tracks?.track_id[k];
    canvas.style.cursor = id ? "pointer" : "";
    const text = () => `${id} ${names.get(id) ?? ""}\n${figure(tracks.height_km[k])} km high`;
    showTip(id && text(), event.offsetX, event.offsetY);
    // The name is fetched only where the pointer rests.
    if (id && !names.has(id)) setTimeout(async () => {
      if (hovered === k) names.set(id, (await get(trackPath(id))).name);
      if (hovered === k) showTip(text(), event.offsetX, event.offsetY);
    }, 120);
  }

  canvas.onpointerdown = event => { drag = {...globeView, x: event.clientX, y: event.clientY, moved: false}; };
  canvas.onpointermove = event => {
    if (!drag || !event.buttons) return describe(event);
    const [right, down] = [event.clientX - drag.x, event.clientY - drag.y], degrees = 1 / scale() / RADIANS;
    drag.moved ||= Math.hypot(right, down) > 4;
    globeView.longitude = drag.longitude - right * degrees;
    globeView.latitude = Math.min(Math.max(drag.latitude + down * degrees, -90), 90);
    showTip();
    redraw();
  };
  canvas.onpointerleave = () => { hovered = -1; showTip(); };
  canvas.onclick = event => {
    const id = drag?.moved ? null : tracks?.track_id[trackAt(event)];
    if (id) location.assign(pageOf("track", id));
  };
  new ResizeObserver(redraw).observe(canvas);

  poll(holder, async () => {
    try {
      [tracks, sites] = await Promise.all([get("positions"), get("sites")]);
    } catch (error) {
      return caption.replaceChildren(complaint(error));
    }
    const {longitude_deg: east, latitude_deg: north, height_km: heights} = tracks;
    vectors = vectorsOf(heights.length, k => east[k], k => north[k], k => shownRadius(heights[k]));
    [seen, hovered] = [turned(vectors), -1];
    sun = heights.length ? vectorsOf(1, () => tracks.sun_deg[0], () => tracks.sun_deg[1]) : null;
    reach = 1.04 * shownRadius(Math.min(heights.reduce((a, b) => Math.max(a, b), 2000), 42000));
    caption.replaceChildren(heights.length
      ? `${counted(heights.length, "live track")} at ${clockOfUnix(tracks.unix_s)} UTC. Heights are compressed. Drag to turn.`
      : "The catalog has no live tracks.");
    redraw();
  }, 3);
  return card("Live catalog", holder, key([["validated", colour("blue")], ["tentative", colour("orange")]]), caption);
}
