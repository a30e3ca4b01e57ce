// Turns the panels that panels.py describes into Plotly's traces and layouts, for a range of time.
// Plotly is given only numbers and our own words.
"use strict";

const MARGIN = { l: 60, r: 10, t: 5, b: 20 }; // px
const COLUMN = 2; // px, of which only the least and the greatest value are drawn
const MOST_MARKERS = 1500; // of one series on the track, which zooming in fills out
const WIDE_BAND = 3; // times its median, beyond which a band does not set the scale
const START = { seconds: 10, share: 0.1 }; // the lesser is the start, whose spike sets no scale
const SPIKE = 2; // times the range of the other points, beyond which a spike is left off the plot
const RARE = 0.01; // the share of innovations at either end that may be such spikes
const RAMP = ["#0d0887", "#6a00a8", "#b12a90", "#e16462", "#fca636"]; // of a track, rising
const VIRIDIS_ENDS = ["#440154", "#fde725"];
const STYLES = {
  line: { key: "━", mode: "lines", line: { width: 1.3 } },
  dashes: { key: "╍", mode: "lines", line: { width: 1.2, dash: "4px,3px" } },
  halo: { key: "█", mode: "lines", line: { width: 10 }, opacity: 0.6 },
  dots: { key: "•", mode: "markers", marker: { size: 3.5 } },
  crosses: { key: "✕", mode: "markers", marker: { size: 6, symbol: "x" } },
  diamonds: { key: "◆", mode: "markers", marker: { size: 10, symbol: "diamond" } },
  ring: {
    key: "○",
    mode: "markers",
    marker: { size: 15, symbol: "circle-open", line: { width: 3 } },
  },
};

const page = JSON.parse(document.getElementById("data").textContent);
const arrays = page.arrays.map(([offset, text]) => {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  const values = new Float64Array(new Float32Array(bytes.buffer));
  for (let i = 0; i < values.length; i++) values[i] += offset;
  return values;
});
const whole = [0, page.duration || 1];
let range = whole;

/** Return the index of the first of some rising values that is not below x. */
function search(values, x) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < x) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Return the index of the point nearest to a time, or -1 if the series has none about then. */
function nearest({ t, y }, time) {
  let i = Math.min(search(t, time), t.length - 1);
  if (i > 0 && time - t[i - 1] < t[i] - time) i -= 1;
  const reach = Math.max(1, (range[1] - range[0]) / 200);
  return Math.abs(t[i] - time) < reach && !Number.isNaN(y[i]) ? i : -1;
}

/** Return the indices of the points to draw: the extremes of each column of pixels, and any gap. */
function visible({ t, y, style }, width) {
  const step = ((range[1] - range[0]) * COLUMN) / width;
  const end = Math.min(search(t, range[1]) + 1, t.length);
  const kept = [];
  for (let i = Math.max(search(t, range[0]) - 1, 0); i < end;) {
    const first = i;
    let [low, high, gap] = [-1, -1, -1];
    for (const limit = t[i] + step; i < end && t[i] <= limit; i++) {
      if (Number.isNaN(y[i])) gap = i;
      else {
        if (low < 0 || y[i] < y[low]) low = i;
        if (high < 0 || y[i] > y[high]) high = i;
      }
    }
    const usual = style === "dots" ? [first, (first + i) >> 1] : []; // or they would be two rows
    const chosen = new Set([low, high, gap, ...usual]);
    kept.push(...[...chosen].filter((k) => k >= 0).sort((a, b) => a - b));
  }
  return kept;
}

function trace({ style, colour }, x, y) {
  const { mode, line, marker, opacity } = STYLES[style];
  const colours = { line: { ...line, color: colour }, marker: { ...marker, color: colour } };
  return { x, y, mode, opacity: opacity ?? 1, hoverinfo: "skip", ...colours };
}

/** Return a band as polygons, one for each run of points that have a σ. */
function band({ t, colour }, kept, lower, upper) {
  const [x, y] = [[], []];
  let run = [];
  for (const i of [...kept, -1]) {
    if (i >= 0 && !Number.isNaN(upper(i))) run.push(i);
    else if (run.length) {
      const back = [...run].reverse();
      x.push(...run.map((k) => t[k]), ...back.map((k) => t[k]), null);
      y.push(...run.map(upper), ...back.map(lower), null);
      run = [];
    }
  }
  return { x, y, mode: "none", fill: "toself", fillcolor: `${colour}2e`, hoverinfo: "skip" };
}

/** Return spans as one shape, in which each is at least a column of pixels wide. */
function shape({ rows: [starts, ends], heights: [low, high], colour }, width) {
  const least = ((range[1] - range[0]) * COLUMN) / width;
  const merged = [];
  for (let i = search(ends, range[0]); i < starts.length && starts[i] < range[1]; i++) {
    const start = Math.max(starts[i], range[0]);
    const end = Math.min(Math.max(ends[i], start + least), range[1]);
    if (merged.length && start <= merged.at(-1)[1]) merged.at(-1)[1] = end;
    else merged.push([start, end]);
  }
  const path = merged
    .map(([a, b]) => `M${a},${low}L${b},${low}L${b},${high}L${a},${high}Z`)
    .join("");
  const look = { fillcolor: colour, line: { width: 0 }, layer: "below" };
  return path ? [{ type: "path", path, yref: "paper", ...look }] : [];
}

function extent(values) {
  const finite = values.filter(Number.isFinite);
  return [
    finite.reduce((a, b) => Math.min(a, b), Infinity),
    finite.reduce((a, b) => Math.max(a, b), -Infinity),
  ];
}

/** Return the values at some shares of the way through the sorted numbers. */
function quantiles(values, shares) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

/** Return the points that set the scale: all, unless the start or a few outliers would flatten it. */
function usualPoints({ t, y, s }, points, isInnovation) {
  const measured = t[Math.max(s?.findIndex(Number.isFinite) ?? 0, 0)];
  const start = measured + Math.min(START.seconds, START.share * page.duration);
  const later = points.filter((i) => t[i] > start);
  const rare = isInnovation ? RARE : 0;
  const [low, high] = quantiles(
    later.map((i) => y[i]),
    [rare, 1 - rare],
  );
  const reach = SPIKE * (high - low);
  if (!(reach > 0) || 2 * later.length < points.length) return points;
  return points.filter((i) => y[i] > high - reach && y[i] < low + reach);
}

function timePlot(panel, width) {
  const [bands, lines, needed, reached] = [[], [], [], []];
  const [isSize, isInnovation] = [panel.kind === "error", panel.kind === "innovation"];
  for (const series of panel.series.filter((each) => !each.hidden)) {
    const { t, y, s } = series;
    const kept = visible(series, width);
    const inside = kept.filter((i) => t[i] >= range[0] && t[i] <= range[1]);
    const all = inside.length > 1 ? inside : kept;
    const scaled = panel.isWhole || panel.kind === "ratio" ? all : usualPoints(series, all, isInnovation);
    lines.push(
      trace(
        series,
        kept.map((i) => t[i]),
        kept.map((i) => y[i]),
      ),
    );
    needed.push(...scaled.map((i) => y[i]));
    reached.push(...all.map((i) => y[i]));
    if (!s) continue;
    const edge = (sign, most) => (i) => {
      const reach = sign * 2 * Math.min(s[i], most);
      if (isSize) return Math.max(reach, 0); // the band of an error stands on zero
      return isInnovation ? reach : y[i] + reach;
    };
    const [median] = quantiles(
      scaled.map((i) => s[i]),
      [0.5],
    );
    const usual = panel.isWhole ? Infinity : (isInnovation ? WIDE_BAND / 2 : WIDE_BAND) * median;
    bands.push(band(series, kept, edge(-1, Infinity), edge(1, Infinity)));
    for (const sign of [-1, 1]) {
      needed.push(...scaled.map(edge(sign, usual)));
      reached.push(...all.map(edge(sign, Infinity)));
    }
  }
  const data = [...bands, ...lines];
  const shapes = page.shading.flatMap((spans) => shape(spans, width));
  if (panel.kind === "ratio") {
    const [low, high] = extent([...needed.map(Math.log10), -1, 0]);
    shapes.push({
      type: "line",
      xref: "paper",
      x0: 0,
      x1: 1,
      y0: 1,
      y1: 1,
      line: { color: "#d5202a", width: 1 },
    });
    return [
      data,
      {
        shapes,
        yaxis: { type: "log", dtick: Math.ceil((high - low) / 6), range: [low - 0.2, high + 0.2] },
      },
    ];
  }
  let [low, high] = extent(isSize ? [...needed, 0] : needed);
  if (low > high) [low, high] = [0, 0];
  const margin = 0.06 * (high - low) || 0.1 * Math.abs(high) || 1;
  [low, high] = [isSize ? 0 : low - margin, high + margin];
  panel.clipped.hidden = !panel.isWhole && !reached.some((y) => y < low || y > high);
  panel.clipped.textContent = panel.isWhole ? "Usual range" : "Full range";
  return [data, { shapes, yaxis: { range: [low, high], zeroline: isInnovation } }];
}

function strip(panel, width) {
  const shapes = panel.spans.flatMap((spans) => shape(spans, width));
  return [[], { shapes, yaxis: { visible: false, range: [0, 1] } }];
}

function spectrogram({ spectrogram: [x, y, values] }) {
  const z = Array.from(y, (_, row) =>
    Array.from(values.subarray(row * x.length, (row + 1) * x.length)),
  );
  const look = { colorscale: "Viridis", showscale: false, hoverinfo: "skip" };
  return [[{ type: "heatmap", x: [...x], y: [...y], z, ...look }], {}];
}

/** Return the values at which a track's colour changes: even steps, but for the rare extremes. */
function steps({ c }) {
  const [low, high] = quantiles(c, [0.02, 0.98]);
  return RAMP.slice(1).map((_, k) => low + ((high - low) * (k + 1)) / RAMP.length);
}

/** Return a line for each colour of a track. Where it has no value, it keeps its own colour. */
function colouredLines(series, kept) {
  const { x, y, c } = series;
  const limits = steps(series);
  const lines = [...RAMP, series.colour].map((color) => ({
    ...trace(series, [], []),
    line: { width: color === series.colour ? 1 : 2.5, color },
  }));
  let last;
  for (const i of kept) {
    const line = lines[Number.isNaN(c[i]) ? RAMP.length : search(limits, c[i])];
    if (last && last !== line) {
      last.x.push(x[i], null);
      last.y.push(y[i], null);
    }
    line.x.push(x[i]);
    line.y.push(y[i]);
    last = line;
  }
  return lines;
}

function track(panel) {
  const [xs, ys] = panel.box ?? [];
  const data = panel.series
    .filter((each) => !each.hidden)
    .flatMap((series) => {
      const { t, x, y } = series;
      const first = search(t, range === whole ? -Infinity : range[0]);
      const end = search(t, range === whole ? Infinity : range[1]);
      let kept = Array.from({ length: end - first }, (_, i) => first + i);
      if (series.c) return colouredLines(series, kept);
      if (STYLES[series.style].marker) {
        const near = (value, [a, b]) => Math.abs(value - (a + b) / 2) < Math.abs(b - a);
        if (xs) kept = kept.filter((i) => near(x[i], xs) && near(y[i], ys));
        // The outermost points stay, so that the axes still reach them.
        const edges = [x, y].map((values) => extent(kept.map((i) => values[i])));
        const stride = Math.ceil(kept.length / MOST_MARKERS);
        kept = kept.filter(
          (i) => i % stride === 0 || edges[0].includes(x[i]) || edges[1].includes(y[i]),
        );
      }
      return trace(
        series,
        kept.map((i) => x[i]),
        kept.map((i) => y[i]),
      );
    });
  const axis = (limits) =>
    limits ? { range: [...limits] } : { autorange: true, range: undefined };
  return [data, { xaxis: axis(xs), yaxis: { ...axis(ys), scaleanchor: "x", fixedrange: false } }];
}
