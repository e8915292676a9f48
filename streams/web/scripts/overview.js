// The first page: totals, the globe, and what needs attention.
const ALERTS_SHOWN = 4;

function alertList({sensors, breakups, burns, reentries}, all) {
  const named = one => one.name && ` ${one.name}`;
  const group = (items, className, describe) => [
    ...items.slice(0, all ? Infinity : ALERTS_SHOWN).map(one => element("li", describe(one), {className})),
    !all && items.length > ALERTS_SHOWN &&
      element("li", [link(`and ${figure(items.length - ALERTS_SHOWN)} more`, addressOf("events"))], {className}),
  ];
  const lines = [
    ...group(Object.entries(sensors), "act", ([id, diagnosis]) => [...prose(diagnosis), " ", link("Its page", pageOf("sensor", id))]),
    ...group(breakups, "act", one => [
      link(`Break-up of ${one.track_id}${named(one)}`, pageOf("breakup", one.track_id)),
      ` at ${clock(one.time)}: ${counted(one.pieces, "piece")}`,
    ]),
    ...group(burns, "warn", one => ["Burn by ", trackLink(one.track_id), named(one), " at about " + clock(one.time).slice(0, 16)]),
    ...group(reentries, "", one => ["Re-entry of ", trackLink(one.track_id), named(one), " at about " + clock(one.time).slice(0, 16)]),
  ].filter(Boolean);
  return lines.length ? box("scroll", element("ul", lines, {className: "notices"}))
    : note("No break-ups, burns, re-entries or sick sensors.");
}

function healthOf({healthy, problem, diagnosis}) {
  if (healthy) return diagnosis ? marked("clock is off", "doubt") : marked("sound");
  return marked(problem ? "has a blunder" : "sees almost nothing", "sick");
}

function totals() {
  let before = null;
  return live(() => get("status").then(status => {
    const now = performance.now() / 1000, rate = before ? (status.observations - before.count) / (now - before.time) : 0;
    const {frames, observations, rejected, unpublished} = status;
    before = {time: now, count: observations};
    return {frames, observations, "observations/s": rate, rejected, unpublished, ...status.tracks};
  }), counts => tiles(Object.fromEntries(Object.entries(counts).map(([name, count]) => [name, figure(count)]))));
}

PAGES.overview = () => [
  totals(),
  box("columns", globe(), box("stack",
    card("Needs attention", live(() => get("alerts"), alerts => alertList(alerts, false))),
    card("Latest events, but for validations", live(
      () => get("events", [["limit", 50], ...EVENT_TYPES.filter(type => type !== "validated").map(type => ["type", type])]),
      eventTable,
    )),
  )),
  card("Sensors", live(() => get("sensors"), sensors => table(sensors, [
    ["Sensor", sensor => sensorLink(sensor.sensor_id)],
    ["Health", healthOf],
    ["Last frame (UTC)", sensor => clock(sensor.last_frame)],
    ["Passes seen", sensor => figure(100 * sensor.share_of_passes_seen) + "%", "number"],
    ["Unexplained a frame", sensor => fixed(sensor.unexplained_per_frame, 1), "number"],
  ]))),
  live(() => get("rejects", {limit: 20}), rejects => rejects.length > 0 && card("Latest rejects",
    table(rejects, [["Where", reject => reject.source], ["Why", reject => reject.reason, "prose"]]))),
];
