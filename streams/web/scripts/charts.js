// Charts. uPlot draws the axes and zooms; the points, lines and hover are the same for all.
const SHADES = ["#3b82d6", "#e08a2e", "#2fa06a", "#a46bd6", "#2aa7b8", "#b5a012", "#d6659f", "#8a7560", "#7d8896"];
const HOVER_PX = 14;

function drawSeries(plot, one) {
  const pen = plot.ctx, {left, top, width, height} = plot.bbox, ratio = uPlot.pxRatio;
  const at = (k, ys = one.y) => [plot.valToPos(one.x[k], "x", true), plot.valToPos(ys[k], "y", true)];
  pen.save();
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
  pen.beginPath();
  Object.assign(pen, {fillStyle: one.shade, strokeStyle: one.shade, lineWidth: (one.thin ? 0.8 : 1.6) * ratio});
  if (one.band) {
    one.x.forEach((_, k) => pen.lineTo(...at(k, one.band[0])));
    one.x.forEach((_, k) => pen.lineTo(...at(one.x.length - 1 - k, one.band[1])));
    pen.globalAlpha = 0.2;
    pen.fill();
    pen.globalAlpha = 1;
    pen.beginPath();
  }
  const radius = (one.radius ?? 2.8) * ratio, crowded = !one.radius && one.x.length > 300, joined = one.line && one.x.length > 1;
  one.x.forEach((_, k) => {
    const [x, y] = at(k);
    if (joined) return one.gapBefore?.(k) ? pen.moveTo(x, y) : pen.lineTo(x, y);
    // Thousands of circles in one path take seconds to fill.
    if (crowded) return pen.fillRect(x - ratio, y - ratio, 2.4 * ratio, 2.4 * ratio);
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  });
  joined || one.ring ? pen.stroke() : pen.fill();
  pen.restore();
}

function extent(values, axis) {
  if (axis.range) return axis.range;
  let low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  if (axis.log) return [Math.floor(low), Math.floor(high) + 1];
  if (axis.signed) [low, high] = [Math.min(low, -high), Math.max(high, -low)];
  const margin = 0.05 * (high - low) || (axis.time ? 60 : Math.abs(high) / 10 || 1);
  return [low - margin, high + margin];
}

function axisOptions(axis) {
  const line = {stroke: () => colour("line"), width: 1};
  const time = (value, k, all) => {
    const [day, hour] = clockOfUnix(value).split(" "), newDay = !k || !clockOfUnix(all[k - 1]).startsWith(day);
    return hour.slice(0, all[1] - all[0] < 60 ? 8 : 5) + (newDay ? "\n" + day.slice(5) : "");
  };
  return {
    label: axis.title, labelFont: "12px system-ui", font: "12px system-ui", labelSize: 18, stroke: () => colour("soft"),
    grid: line, ticks: {show: false},
    values: (_, all) => all.map(axis.time ? time : value => significant(unplotted(value, axis), 6)),
    ...(axis.step || axis.log) && {incrs: axis.step ?? [1, 2, 5, 10]},
  };
}

// Logarithms go on a linear scale, since uPlot's own log scale looks for ticks without end on some ranges.
const plotted = (values, axis) => axis.log ? values.map(value => Math.log10(Math.max(value, 1e-6))) : values;
const unplotted = (value, axis) => axis.log ? 10 ** value : value;

// A series has x, y and a shade, and perhaps a label, `line`, `ring`, a `band`, and by point a `tip` and a `link`.
// An axis has a title, and perhaps `time`, `log`, `signed` or a `range`. Drag to zoom, and double-click to go back.
function chart(series, across, up, height = 220) {
  series = series.filter(one => one.x.length).map(one => ({...one, x: plotted(one.x, across), y: plotted(one.y, up)}));
  if (!series.length) return note("Nothing to plot yet.");
  const holder = box("chart"), showTip = tooltip(holder);
  const ranges = {
    x: extent(series.flatMap(one => one.x), across),
    y: extent(series.flatMap(one => [one.y, ...one.band ?? []].flat()), up),
  };
  let plot = null, hovered = null;

  function hover({cursor: {left, top}, over}) {
    let nearest = HOVER_PX;
    hovered = null;
    for (const one of left < 0 ? [] : series.filter(one => !one.thin)) {
      one.x.forEach((x, k) => {
        const distance = Math.hypot(plot.valToPos(x, "x") - left, plot.valToPos(one.y[k], "y") - top);
        if (distance <= nearest) [nearest, hovered] = [distance, {one, k}];
      });
    }
    const {one, k} = hovered ?? {};
    const text = (value, axis) => axis.time ? clockOfUnix(value) : `${axis.title} ${significant(unplotted(value, axis), 5)}`;
    const lines = one && [one.tip?.[k] ?? one.label, text(one.x[k], across), text(one.y[k], up)];
    showTip(lines?.filter(Boolean).join("\n"), over.offsetLeft + left, over.offsetTop + top);
    over.style.cursor = one?.link ? "pointer" : "";
  }

  const scale = (axis, name) => ({
    time: Boolean(axis.time),
    range: (_, low, high) => name === "x" && low > ranges.x[0] && high < ranges.x[1] ? [low, high] : ranges[name],
  });
  const options = {
    legend: {show: false}, cursor: {x: false, y: false, points: {show: false}}, padding: [8, 14, 0, 0],
    tzDate: seconds => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    scales: {x: scale(across, "x"), y: scale(up, "y")},
    series: [{}, {paths: () => null, points: {show: false}}],
    axes: [{...axisOptions(across), size: across.time ? 42 : 26, space: 64}, {...axisOptions(up), size: 58, space: 22}],
    hooks: {draw: [drawn => series.forEach(one => drawSeries(drawn, one))], setCursor: [hover]},
  };
  new ResizeObserver(() => {
    const size = {width: holder.clientWidth, height: typeof height === "function" ? height(holder.clientWidth) : height};
    if (!holder.isConnected) return plot?.destroy();
    if (plot) return plot.setSize(size);
    plot = new uPlot({...options, ...size}, [ranges.x, ranges.y], holder);
  }).observe(holder);
  holder.style.minHeight = typeof height === "function" ? "" : height + "px";
  holder.onclick = () => hovered?.one.link && location.assign(hovered.one.link[hovered.k]);
  const labels = new Map(series.filter(one => one.label).map(one => [one.label, one.shade]));
  return element("div", [holder, labels.size > 1 && key([...labels])]);
}

const TIME_AXIS = {title: "UTC", time: true};
const QUANTITY_TITLES = {
  ra_arcsec: "right ascension (″)", dec_arcsec: "declination (″)", az_arcsec: "azimuth (″)", el_arcsec: "elevation (″)",
  ra_rate_arcsec_s: "RA rate (″/s)", dec_rate_arcsec_s: "declination rate (″/s)",
  range_m: "range (m)", range_rate_m_s: "range rate (m/s)",
};

// One chart for each quantity, with a shade for each sensor and a ring round each outlier.
function residualCharts(residuals, linkOf) {
  const points = (one, onlyOutliers) => {
    const only = list => list.filter((_, k) => !onlyOutliers || one.outlier[k]), ids = only(one.track_id);
    return {x: only(one.unix_s), y: only(one.residual), tip: ids.map(id => `${id} by ${one.sensor_id}`), link: linkOf && ids.map(linkOf)};
  };
  const charts = [...new Set(residuals.map(one => one.quantity))].map(quantity => {
    const own = residuals.filter(one => one.quantity === quantity);
    return chart([
      ...own.map((one, k) => ({...points(one, false), label: one.sensor_id, shade: SHADES[k % SHADES.length]})),
      ...own.map(one => ({...points(one, true), label: "outlier, over 4σ", shade: colour("red"), ring: true, radius: 5})),
    ], TIME_AXIS, {title: QUANTITY_TITLES[quantity] ?? quantity, signed: true}, 190);
  });
  return charts.length ? box("columns", ...charts) : note("None yet: they start with a track's second sure detection.");
}
