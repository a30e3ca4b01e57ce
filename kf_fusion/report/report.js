// Draws the panels with plots.js, which comes first, and gives them one zoom and one cursor.
// Names from the bag enter the page only through textContent.
"use strict";

async function draw(panel) {
  const make = { strip, spectrogram, track }[panel.kind] ?? timePlot;
  const [data, { xaxis, yaxis, shapes }] = make(
    panel,
    panel.plot.clientWidth - MARGIN.l - MARGIN.r,
  );
  const axis = { gridcolor: "#e6e6e6", zeroline: false, automargin: false, exponentformat: "e" };
  const layout = {
    width: panel.plot.clientWidth,
    height: panel.plot.clientHeight,
    margin: { ...MARGIN, autoexpand: false },
    font: { family: "system-ui, sans-serif", size: 11 },
    showlegend: false,
    hovermode: false,
    xaxis: {
      ...axis,
      ...(xaxis ?? { range: [...range], ticksuffix: " s", showgrid: panel.kind !== "strip" }),
    },
    yaxis: { ...axis, fixedrange: true, ...yaxis },
    shapes: shapes ?? [],
  };
  const buttons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  const config = {
    displayModeBar: panel.kind === "track",
    modeBarButtons: buttons,
    displaylogo: false,
  };
  const isNew = !panel.isDrawn;
  [panel.isDrawn, panel.isStale] = [true, false];
  await Plotly.react(panel.canvas, data, layout, {
    ...config,
    showTips: false,
    doubleClick: "autosize",
  });
  if (isNew) panel.canvas.on("plotly_relayout", (change) => zoomed(panel, change));
}

function zoomed(panel, change) {
  const { xaxis, yaxis } = panel.canvas.layout;
  const isOut = change["xaxis.autorange"];
  if (!Object.keys(change).some((name) => name.includes("range"))) return;
  if (panel.kind !== "track") return zoom(isOut ? whole : [...xaxis.range]);
  panel.box = isOut ? null : [[...xaxis.range], [...yaxis.range]];
  refresh([panel]);
}

function zoom(to) {
  range = to;
  document.getElementById("whole").hidden = to === whole;
  for (const panel of panels) panel.box = null;
  refresh(panels);
}

let isDrawing = false;

/** Draw what is on the screen first. The rest is drawn once, and again when it is scrolled to. */
async function refresh(changed) {
  for (const panel of changed) panel.isStale = true;
  if (isDrawing) return;
  isDrawing = true;
  document.body.setAttribute("aria-busy", true);
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve));
    const next = panels.find((p) => p.isStale && p.isSeen) ?? panels.find((p) => !p.isDrawn);
    if (!next) break;
    await draw(next).catch(console.error);
  }
  isDrawing = false;
  document.body.setAttribute("aria-busy", false);
}

/** Return the offset in px of a value along an axis of a panel. */
function pixel(panel, name, value) {
  const [low, high] = panel.canvas.layout[name].range;
  const share = (value - low) / (high - low);
  if (!(share >= 0 && share <= 1)) return NaN;
  const { clientWidth: width, clientHeight: height } = panel.plot;
  if (name === "xaxis") return MARGIN.l + share * (width - MARGIN.l - MARGIN.r);
  return MARGIN.t + (1 - share) * (height - MARGIN.t - MARGIN.b);
}

const position = (panel, { x, y }, i) => [pixel(panel, "xaxis", x[i]), pixel(panel, "yaxis", y[i])];
const followed = (panel) => panel.series.findLast((each) => each.style === "line");
const rounded = (value, digits) => String(Number(value.toPrecision(digits)));

function showCursor(time) {
  document.getElementById("time").textContent = `${time.toFixed(2)} s`;
  const shown = panels.filter((panel) => panel.isSeen && panel.isDrawn);
  const places = shown.map((panel) =>
    panel.kind === "track"
      ? position(panel, followed(panel), nearest(followed(panel), time))
      : [pixel(panel, "xaxis", time), 0],
  );
  shown.forEach((panel, k) => {
    const [left, top] = places[k];
    panel.cursor.hidden = Number.isNaN(left + top);
    Object.assign(panel.cursor.style, { left: `${left}px`, top: `${top}px` });
    for (const series of panel.kind === "track" ? [] : panel.series) {
      const i = nearest(series, time);
      const band = series.s?.[i] >= 0 ? `, σ ${rounded(series.s[i], 2)}` : "";
      series.key.lastChild.textContent =
        i < 0 ? "" : rounded(series.y[i], Math.abs(series.y[i]) < 100 ? 3 : 6) + band;
    }
    const slack = (range[1] - range[0]) / 1000;
    for (const {
      rows: [starts, ends],
      key,
    } of panel.spans) {
      key.classList.toggle("current", starts[search(ends, time - slack)] <= time + slack);
    }
  });
}

/** Return the time under the pointer. On the track it is that of the nearest point in view. */
function timeAt(panel, event) {
  const { left, top, width, height } = panel.plot.getBoundingClientRect();
  const across = (event.clientX - left - MARGIN.l) / (width - MARGIN.l - MARGIN.r);
  const along = ([low, high], share) => low + share * (high - low);
  if (panel.kind !== "track") return along(range, Math.min(Math.max(across, 0), 1));
  const up = 1 - (event.clientY - top - MARGIN.t) / (height - MARGIN.t - MARGIN.b);
  const { xaxis, yaxis } = panel.canvas.layout;
  const [{ t, x, y }, x0, y0] = [
    followed(panel),
    along(xaxis.range, across),
    along(yaxis.range, up),
  ];
  let [time, least] = [range[0], Infinity];
  for (let i = search(t, range[0]); t[i] <= range[1]; i++) {
    const distance = Math.hypot(x[i] - x0, y[i] - y0);
    if (distance < least) [time, least] = [t[i], distance];
  }
  return time;
}

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function addKey(caption, tag, { name, colour, style }) {
  const key = add(caption, tag, { className: "key" });
  add(key, "i", { textContent: STYLES[style ?? "halo"].key }).style.color = colour;
  add(key, "span", { textContent: name.slice(0, 100) });
  add(key, "output");
  return key;
}

function addRamp(series) {
  const ramp = series.key.lastChild;
  Object.assign(ramp, { className: "ramp", textContent: `by its ${series.measure} (m):` });
  series.key.firstChild.remove();
  const limits = steps(series);
  RAMP.forEach((colour, k) => {
    add(ramp, "i").style.background = colour;
    if (k < limits.length) add(ramp, "span", { textContent: rounded(limits[k], 2) });
  });
}

function setUp(figure, index) {
  const [panel, caption] = [page.panels[index], figure.querySelector("figcaption")];
  panel.plot = figure.querySelector(".canvas");
  panel.canvas = add(panel.plot, "div");
  panel.cursor = add(panel.plot, "div", { className: "cursor", hidden: true });
  panel.spectrogram = panel.spectrogram?.map((i) => arrays[i]);
  for (const [i, level] of panel.spectrogram ? extent(panel.spectrogram[2]).entries() : []) {
    addKey(caption, "span", { name: `${level.toFixed(0)} dB`, colour: VIRIDIS_ENDS[i] });
  }
  for (const spans of panel.spans) {
    spans.rows = spans.rows.map((i) => arrays[i]);
    spans.key = addKey(caption, "span", spans);
  }
  for (const series of panel.series) {
    for (const name of "txysc") series[name] = arrays[series[name]];
    series.key = addKey(caption, "button", series);
    series.key.onclick = () => {
      series.hidden = !series.hidden;
      series.key.setAttribute("aria-pressed", !series.hidden);
      refresh([panel]);
    };
  }
  const coloured = panel.series.find((series) => series.c?.some(Number.isFinite));
  if (coloured) addRamp(coloured);
  panel.clipped = add(caption, "button", { className: "clipped", hidden: true });
  panel.clipped.onclick = () => {
    panel.isWhole = !panel.isWhole;
    refresh([panel]);
  };
  panel.plot.onpointermove = (event) => panel.isDrawn && showCursor(timeAt(panel, event));
  const watch = (entries) => {
    panel.isSeen = entries.at(-1).isIntersecting;
    panel.cursor.hidden = true;
    refresh([]);
  };
  new IntersectionObserver(watch, { rootMargin: "200px" }).observe(figure);
  return panel;
}

for (const spans of page.shading) spans.rows = spans.rows.map((i) => arrays[i]);
const panels = [...document.querySelectorAll("figure")].map(setUp);
document.getElementById("whole").onclick = () => zoom(whole);
addEventListener("resize", () => refresh(panels));
addEventListener("beforeprint", () => panels.filter((panel) => panel.isStale).forEach(draw));
refresh(panels);
