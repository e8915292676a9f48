// The charts of report.html. All else in it is plain HTML.
{
  const {timeline, residuals} = JSON.parse(document.getElementById("plotted").textContent);
  const counts = ["associated", "uncorrelated"].map((label, k) =>
    ({x: timeline.unix_s, y: timeline[label], label, shade: SHADES[k], line: true}));
  document.getElementById("timeline")?.append(chart(counts, TIME_AXIS, {title: "observations"}));
  document.getElementById("residuals")?.append(residualCharts(residuals));
}
