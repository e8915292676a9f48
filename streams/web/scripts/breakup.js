// A break-up's page.
function gabbardDiagram(parent, pieces) {
  const points = (tracks, height, label, shade, more) => ({
    x: tracks.map(one => one.period_min), y: tracks.map(one => one[height]), label, shade, ...more,
    tip: tracks.map(one => `${one.track_id}, ${height.split("_")[0]}`), link: tracks.map(one => pageOf("track", one.track_id)),
  });
  return chart([
    points(pieces, "apogee_km", "apogee", SHADES[0]),
    points(pieces, "perigee_km", "perigee", SHADES[1]),
    ...["apogee_km", "perigee_km"].map(height => points([parent], height, "the parent", colour("ink"), {ring: true, radius: 6})),
  ], {title: "period (min)"}, {title: "height (km)"}, 380);
}

PAGES.breakup = (_, id) => [live(() => get(trackPath(id, "/pieces")), ({breakup, parent, pieces}) => [
  element("div", [
    element("h2", [breakup.time ? "Break-up of " : "Pieces of ", trackLink(id), " " + breakup.name], {className: "title"}),
    note(
      element("b", [counted(breakup.pieces, "piece")]), breakup.time && `, from an event at ${clock(breakup.time)} UTC`, ". ",
      ...breakup.collided_with ? ["It collided with ", trackLink(breakup.collided_with), ". "] : [],
      breakup.pieces > breakup.catalogued && `The count includes those that still have no track of their own. `,
      breakup.pieces_interval?.[1] > breakup.pieces_interval?.[0] && `Its 90% interval is ${breakup.pieces_interval.join(" to ")}. `,
      breakup.watching && "The cloud is still being watched, so the count may change.",
    ),
  ]),
  card("Gabbard diagram", gabbardDiagram(parent, pieces)),
  card("Pieces with a track", table(pieces.toSorted((a, b) => a.period_min - b.period_min), [
    ["Track", one => trackLink(one.track_id)],
    ["Status", one => marked(one.status)],
    ["Period (min)", one => fixed(one.period_min, 2), "number"],
    ["Perigee (km)", one => figure(one.perigee_km), "number"],
    ["Apogee (km)", one => figure(one.apogee_km), "number"],
    ["Inclination (°)", one => fixed(one.inclination_deg, 2), "number"],
  ])),
])];
