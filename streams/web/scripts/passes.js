// What a sensor can see next.
const PASSES_SHOWN = 300;
const PASS_COLUMNS = [
  ["Start (UTC)", one => clock(one.start)],
  ["End", one => clock(one.end).slice(11)],
  ["Point at", one => clock(one.time).slice(11)],
  ["RA (°)", one => fixed(one.ra_deg, 3), "number"],
  ["Dec (°)", one => fixed(one.dec_deg, 3), "number"],
  ["Az (°)", one => fixed(one.az_deg, 1), "number"],
  ["El (°)", one => fixed(one.el_deg, 1), "number"],
  ["Range (km)", one => figure(one.range_km), "number"],
  ["Search (°)", one => fixed(one.search_radius_deg, 3), "number"],
  ["Priority", one => fixed(one.priority, 1), "number"],
];

// A large catalog takes seconds, so nothing is worked out until a sensor is chosen, and then only once.
PAGES.passes = query => [box("long", card("What to observe next", live(() => get("sites"), sites => [
  filters("passes", {hours: "1", ...query}, [
    ["sensor_id", "Sensor", [["", "choose"], ...sites.map(site => [site.sensor_id])]],
    ["from", "From (UTC)", {placeholder: "the newest frame"}],
    ["hours", "Hours", {type: "number", step: "any", min: 0}],
    ["plan", "Show", [["", "passes, by priority"], ["1", "a schedule"]]],
    ["dwell_s", "Dwell (s)", {type: "number", step: "any", placeholder: 60}],
    ["field_radius_deg", "Field radius (°)", {type: "number", step: "any"}],
  ], "Find"),
  query.sensor_id && live(() => get("passes", {hours: 1, ...query, limit: PASSES_SHOWN}), ({items, total}) => total ? [
    table(items, [
      ["Object", one => one.reason === "candidate" ? element("span", ["no track"], {title: one.track_id}) : trackLink(one.track_id)],
      ...PASS_COLUMNS,
      ["Why", one => marked(one.reason, one.reason === "routine" ? "" : "doubt")],
      ["Name", one => one.name],
    ]),
    note(`${figure(items.length)} of ${figure(total)}. Search is the radius that holds three sigma.`),
  ] : note("It sees nothing then. A telescope needs a dark sky: try more hours."), Infinity),
], Infinity)))];
