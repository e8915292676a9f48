// The catalog and the events, both filtered by the worker.
const EVENT_TYPES = ["breakup", "spawned", "maneuvered", "created", "validated", "deleted", "restored", "merged"];
const PAGE_ROWS = 50, EVENTS_SHOWN = 500;

function eventDetail(event) {
  if (event.merged_into) return element("span", ["into ", trackLink(event.merged_into)]);
  if (event.parent_id) return element("span", ["from ", link(event.parent_id, pageOf("breakup", event.parent_id))]);
  if (event.type === "breakup") return link("its pieces", pageOf("breakup", event.track_id));
  const size = event.delta_v_m_s ? significant(event.delta_v_m_s, 2) + " m/s"
    : event.thrust_m_s2 && `a thrust of ${event.thrust_m_s2.toExponential(1)} m/s²`;
  if (size) return size + (event.maneuver_time ? " at " + clock(event.maneuver_time) : "");
  const {reason, sensor_id} = event.evidence;
  return reason ?? (sensor_id && element("span", [event.type === "deleted" ? "missed by " : "seen by ", sensorLink(sensor_id)]));
}

const eventTable = events => table(events, [
  ["Time (UTC)", event => clock(event.time)],
  ["Event", event => marked(event.type)],
  ["Track", event => trackLink(event.track_id)],
  ["Detail", eventDetail],
]);

PAGES.events = ({type}) => [
  card("Needs attention", live(() => get("alerts"), alerts => alertList(alerts, true))),
  box("long", card("Events",
    box("buttons", ...[undefined, ...EVENT_TYPES].map(one =>
      link(one ?? "all", addressOf("events", {type: one}), {className: "button", ariaCurrent: one === type ? "true" : null}))),
    live(() => get("events", {limit: EVENTS_SHOWN, ...type && {type}}), eventTable),
    note(`The newest ${EVENTS_SHOWN}, among the last 10,000 of any type.`),
  )),
];

PAGES.catalog = query => {
  const offset = Number(query.offset ?? 0), sort = query.sort ?? "track_id";
  const heading = (title, name) => link(
    title + ({[name]: " ▲", ["-" + name]: " ▼"}[sort] ?? ""),
    addressOf("catalog", {...query, offset: "", sort: sort === name ? "-" + name : name}),
  );
  const turn = (text, to) => link(text, addressOf("catalog", {...query, offset: to}), {className: "button"});
  const any = ["", "any"];
  return [box("long", card("Catalog",
    filters("catalog", query, [
      ["q", "Number or name", {type: "search"}],
      ["status", "Status", [any, ["tentative"], ["validated"], ["deleted"], ["merged"]]],
      ["regime", "Orbit", [any, ["leo", "low"], ["meo", "medium or other"], ["geo", "synchronous"], ["heo", "eccentric"]]],
      ["origin", "Origin", [any, ["catalog", "loaded"], ["new", "found here"], ["spawned", "a piece"]]],
    ], "Search"),
    live(() => get("tracks", {...query, limit: PAGE_ROWS}), ({items, total}) => [
      table(items, [
        [heading("Track", "track_id"), track => trackLink(track.track_id)],
        [heading("Name", "name"), track => track.name],
        [heading("Status", "status"), track => marked(track.status)],
        [heading("Seen", "detections"), track => figure(track.detections), "number"],
        [heading("Missed", "misses"), track => figure(track.misses), "number"],
        [heading("Perigee (km)", "perigee_km"), track => figure(track.perigee_km), "number"],
        [heading("Apogee (km)", "apogee_km"), track => figure(track.apogee_km), "number"],
        [heading("Inclination (°)", "inclination_deg"), track => fixed(track.inclination_deg, 2), "number"],
        [heading("Last seen (UTC)", "last_seen"), track => clock(track.last_seen)],
      ]),
      items.length > 0 && box("buttons",
        offset > 0 && turn("Previous", Math.max(offset - PAGE_ROWS, 0)),
        offset + PAGE_ROWS < total && turn("Next", offset + PAGE_ROWS),
        note(`${figure(offset + 1)} to ${figure(offset + items.length)} of ${figure(total)}`),
      ),
    ]),
  ))];
};
