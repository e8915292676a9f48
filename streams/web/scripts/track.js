// One track's page.
const CUT_OUT_PX = 288;

function trackHeading(track) {
  const download = form => link("Download " + form.toUpperCase(), "api/" + trackPath(track.track_id, "/" + form), {className: "button"});
  const remarks = [
    track.merged_into && note("Merged into ", trackLink(track.merged_into), "."),
    track.parent_id && note("A piece of ", link(track.parent_id, pageOf("breakup", track.parent_id)), "."),
    track.parent_problem && note(`It has no parent: ${track.parent_problem}.`),
    track.orbit_problem && note(marked(`Its orbit is in doubt: ${track.orbit_problem}.`, "doubt")),
  ];
  return [
    element("div", [
      element("h2", [`Track ${track.track_id} ${track.name}`], {className: "title"}), ...remarks,
      box("buttons", download("tle"), download("oem")),
    ]),
    tiles({
      status: marked(track.status), seen: figure(track.detections), missed: figure(track.misses),
      "perigee (km)": figure(track.perigee_km), "apogee (km)": figure(track.apogee_km),
      "inclination (°)": fixed(track.inclination_deg, 2),
    }),
  ];
}

function orbitFacts(track, {elements, unix_s, sigmas_km, area_m2, last_burn}) {
  const unit = (text, name) => text && `${text} ${name}`, angle = value => value === undefined ? "" : fixed(value, 3) + "°";
  return facts({
    "Last updated (epoch)": clock(track.epoch),
    "Last seen": clock(track.last_seen) || "never",
    "Last burn, about": clock(last_burn).slice(0, 16),
    "Model": track.model === "sgp4" ? "SGP4" : track.model,
    "International designator": track.international_designator,
    "Osculating elements at": unix_s.length && clockOfUnix(unix_s[0]),
    "Semi-major axis": unit(fixed(elements.semi_major_axis_km, 2), "km"),
    "Eccentricity": fixed(elements.eccentricity, 6),
    "Inclination": angle(elements.inclination_deg),
    "Ascending node": angle(elements.node_deg),
    "Argument of perigee": angle(elements.argument_of_perigee_deg),
    "Mean anomaly": angle(elements.mean_anomaly_deg),
    "Period": unit(fixed(elements.period_min, 2), "min"),
    "1σ radial, in-track, cross-track": unit(unix_s.length && sigmas_km.map(axis => significant(axis[0], 2)).join(", "), "km"),
    "Drag area over mass": unit(significant(track.drag_m2_kg, 2), "m²/kg"),
    "Radiation area over mass": unit(significant(track.radiation_m2_kg, 2), "m²/kg"),
    "Thrust": unit(track.thrust_m_s2 && track.thrust_m_s2.toExponential(1), "m/s²"),
    "Size, as sensors see it": `${significant(area_m2[1], 1)} m² (${significant(area_m2[0], 1)} to ${significant(area_m2[2], 1)})`,
    "Re-entry, about": clock(track.reentry_time).slice(0, 16),
  });
}

function groundTrack(points) {
  const path = (x, y) => ({x, y, line: true, gapBefore: k => Math.abs(x[k] - x[k - 1]) > 180});
  const wrapped = tenths => (tenths / 10 + 540) % 360 - 180;
  const coasts = LAND.map(ring => ({
    ...path(ring.filter((_, k) => k % 2 === 0).map(wrapped), ring.filter((_, k) => k % 2).map(tenths => tenths / 10)),
    thin: true, shade: colour("soft"),
  }));
  const [east, north] = [0, 1].map(axis => points.map(point => point[axis]));
  return chart([
    ...coasts,
    {...path(east, north), label: "the next two revolutions", shade: SHADES[0]},
    {x: east.slice(0, 1), y: north.slice(0, 1), label: "now", shade: SHADES[1], radius: 5},
  ], {title: "longitude (°)", range: [-180, 180], step: [60, 90, 180]}, {title: "latitude (°)", range: [-90, 90], step: [30, 45, 90]},
  width => (width - 90) / 2 + 52);
}

const uncertaintyChart = ({unix_s, sigmas_km}) => chart(
  ["radial", "in-track", "cross-track"].map((label, k) => ({x: unix_s, y: sigmas_km[k], label, shade: SHADES[k], line: true})),
  TIME_AXIS, {title: "1σ (km)", log: true}, 190,
);

// Its first row is the image's lowest. The marks stand off from the detection, so as not to hide it.
function cutOut(image) {
  const greys = atob(image.greys), side = Math.round(Math.sqrt(greys.length)), pixels = new ImageData(side, side);
  for (let k = 0; k < greys.length; k++) pixels.data.set([...Array(3).fill(greys.charCodeAt(k)), 255], 4 * k);
  const small = new OffscreenCanvas(side, side);
  small.getContext("2d").putImageData(pixels, 0, 0);
  const canvas = element("canvas", [], {width: CUT_OUT_PX, height: CUT_OUT_PX, title: image.side_px + " pixels wide"});
  const pen = canvas.getContext("2d");
  pen.setTransform(CUT_OUT_PX, 0, 0, -CUT_OUT_PX, 0, CUT_OUT_PX);
  pen.drawImage(small, 0, 0, 1, 1);
  if (image.ends.length) {
    const [x0, y0, x1, y1] = image.ends, across = Math.atan2(y1 - y0, x1 - x0) + Math.PI / 2;
    Object.assign(pen, {strokeStyle: "#ffb347", lineWidth: 0.008});
    pen.arc(x0, y0, 0.08, across, across + Math.PI);
    pen.arc(x1, y1, 0.08, across + Math.PI, across);
    pen.closePath();
    pen.stroke();
  }
  const caption = [clock(image.time), element("br"), `${image.sensor_id}, SNR ${figure(image.snr, 1)}`];
  return element("figure", [canvas, element("figcaption", caption)]);
}

// The first member is the root.
function branch(member, family, shown) {
  const children = family.slice(1).filter(other => other.parent_id === member.track_id);
  const name = member.track_id === shown ? element("b", [shown]) : trackLink(member.track_id);
  const remarks = element("small", [[member.name, member.status].filter(Boolean).join(", ")]);
  const pieces = children.length > 0 && [
    " ", link("Gabbard diagram", pageOf("breakup", member.track_id)),
    element("ul", children.map(child => branch(child, family, shown))),
  ];
  return element("li", [name, " ", remarks, ...pieces || []]);
}

function lookCards(looks) {
  const dots = (seen, label, shade) => {
    const own = looks.filter(look => look.seen === seen);
    const [x, y] = [own.map(look => Date.parse(look.time) / 1000), own.map(look => look.probability_valid)];
    return {x, y, label, shade, tip: own.map(look => `${label} by ${look.sensor_id}`)};
  };
  const series = [dots(true, "seen", colour("green")), dots(false, "missed", colour("orange"))];
  return box("columns short",
    card("Probability of being valid", chart(series, TIME_AXIS, {title: "probability", range: [-0.05, 1.05]})),
    card("Last looks, against the prediction", table(looks.toReversed(), [
      ["Time (UTC)", look => clock(look.time)],
      ["Sensor", look => sensorLink(look.sensor_id)],
      ["Outcome", look => marked(look.seen ? "seen" : "missed")],
      ["Angle (°)", look => fixed(look.angle_residual_deg, 4), "number"],
      ["Range (km)", look => fixed(look.range_residual_km, 3), "number"],
    ])),
  );
}

async function nextPasses(id) {
  const bySensor = (await get("sites")).map(async ({sensor_id}) =>
    (await get("passes", {sensor_id, track_id: id, hours: 24})).items.map(one => ({...one, sensor_id})));
  return (await Promise.all(bySensor)).flat().sort((a, b) => Date.parse(a.start) - Date.parse(b.start));
}

function trackParts(id) {
  const part = name => () => get(trackPath(id, name));
  return [
    live(() => Promise.all([part("")(), part("/forecast")()]), ([track, forecast]) => [
      ...trackHeading(track),
      box("columns", card("Orbit", orbitFacts(track, forecast)), forecast.unix_s.length > 0 && box("stack",
        card("Ground track", groundTrack(forecast.ground_track)),
        card("Uncertainty ahead, with no more looks", uncertaintyChart(forecast)),
      )),
    ], 5),
    live(part("/images"), images => images.length > 0 && card("Latest images", box("cut-outs", ...images.toReversed().map(cutOut))), 5),
    card("Residuals, measured minus computed", live(part("/residuals"), residuals => residualCharts(residuals), 5)),
    box("short", card("Passes in the next 24 hours", live(() => nextPasses(id), passes =>
      table(passes, [["Sensor", one => sensorLink(one.sensor_id)], ...PASS_COLUMNS]), 20))),
    live(part("/history"), lookCards, 5),
    card("Burns and other events", live(() => get("events", {track_id: id}), eventTable, 5),
      note("Among the last 10,000 events of all tracks.")),
    live(part("/family"), family => family.length > 1 &&
      card("Family", box("scroll", element("ul", [branch(family[0], family, id)], {className: "tree"}))), 10),
  ];
}

// The track is asked for first, so that an unknown id is complained of once.
PAGES.track = (_, id) => [live(() => get(trackPath(id)).then(track => track.track_id), trackParts, 10)];
