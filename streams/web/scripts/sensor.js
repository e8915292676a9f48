// A sensor's page.
const biasChart = ({quantity, unix_s, bias, sigma}) => chart(
  [{x: unix_s, y: bias, line: true, shade: SHADES[0], band: [-1, 1].map(sign => bias.map((value, k) => value + sign * sigma[k]))}],
  TIME_AXIS, {title: quantity, signed: true}, 170,
);

const sensitivityChart = ({area_m2, range_km, probability}) => chart(
  range_km.map((range, k) => ({x: area_m2, y: probability[k], line: true, label: `at ${figure(range)} km`, shade: SHADES[k]})),
  {title: "area (m²)", log: true}, {title: "probability", range: [-0.05, 1.05]}, 190,
);

PAGES.sensor = (_, id) => [live(() => get("sensors/" + encodeURIComponent(id)), sensor => {
  const {kind, latitude_deg, longitude_deg} = sensor.description, onGround = latitude_deg !== null;
  return [
    element("div", [
      element("h2", [id], {className: "title"}),
      note(
        `${kind === "radar" ? "A radar" : "A telescope"} ${onGround ? `at latitude ${latitude_deg}°, longitude ${longitude_deg}°` : "in orbit"}. `,
        sensor.last_frame ? `Its last frame was of ${clock(sensor.last_frame)} UTC. ` : "It has sent nothing yet. ",
        onGround && link("What it can see next", addressOf("passes", {sensor_id: id})),
      ),
    ]),
    sensor.diagnosis && card("Diagnosis", element("ul", [element("li", prose(sensor.diagnosis), {className: "act"})], {className: "notices"})),
    sensor.last_frame && tiles({
      health: healthOf(sensor), "of passes are clear": figure(100 * sensor.share_of_passes_seen) + "%",
      "unexplained a frame": fixed(sensor.unexplained_per_frame, 1),
    }),
    box("columns",
      card("Calibration, measured minus true", table(sensor.calibration, [
        ["Quantity", one => one.quantity],
        ["Bias", one => significant(one.bias, 2), "number"],
        ["Its σ", one => significant(one.bias_sigma, 2), "number"],
        ["Noise", one => significant(one.noise_sigma, 2), "number"],
        ["Observations", one => figure(one.observations), "number"],
        ["Note", one => one.note, sensor.calibration.some(one => one.note) && "prose"],
      ])),
      card("Chance that an object is strong enough to see", sensitivityChart(sensor.sensitivity)),
    ),
    sensor.history.length > 0 && card("Bias over time, ±1σ", box("columns", ...sensor.history.map(biasChart))),
    card("Residuals of a sample of its tracks", residualCharts(sensor.residuals, track => pageOf("track", track))),
  ];
}, 10)];
