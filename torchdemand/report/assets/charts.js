// Drawing the charts that charts/description.py describes, with Plotly. charts/drawing.py does so with matplotlib.

const [BLUE, ORANGE, GREY] = ["#1f5fa8", "#d9731a", "#8a919b"];
const MOST_BARS = 60;
const PRINTED_WIDTH = 680;

/** Plotly reads tags, and mathematics between dollar signs, in any text. */
const literal = (label) => String(label).replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);

class ChartView {
  /** `select` gives the points, each with `x`, `split`, `mean`, `lower` and `upper`, and a `scope` that names the filters applied. */
  constructor(figure, spec, select) {
    Object.assign(this, { figure, spec, select });
    this.scope = element("span", { className: "note" });
    this.plot = element("div", { role: "img" });
    const caption = spec.caption || spec.title;
    this.plot.setAttribute("aria-label", `Chart: ${caption}`);
    figure.classList.toggle("small", Boolean(spec.is_small));
    figure.append(element("figcaption", {}, caption, this.scope), this.plot);
    ChartView.all.push(this);
  }

  static all = [];
  static waiting = new Set();

  /** One chart is drawn at a time, so that the sliders never wait long. */
  drawSoon(delay = 0) {
    ChartView.waiting.add(this);
    clearTimeout(ChartView.timer);
    ChartView.timer = setTimeout(() => {
      const [next, following] = ChartView.waiting;
      next?.draw();
      following?.drawSoon();
    }, delay);
  }

  draw(isPrinting = false) {
    ChartView.waiting.delete(this);
    const { spec } = this;
    const width = isPrinting ? PRINTED_WIDTH * (spec.is_small ? 0.48 : 1) : this.figure.clientWidth;
    const { points, scope } = this.select();
    const hasValues = points.some((point) => point.mean !== null);
    this.plot.hidden = !hasValues;
    const { traces, layout, note } = hasValues ? DRAW[spec.kind](points, spec, width) : { note: spec.empty ?? "Nothing to show" };
    this.scope.textContent = [scope, note].filter(Boolean).join(" · ");
    if (!hasValues) return;
    const common = {
      width,
      height: spec.is_small ? 260 : 340,
      margin: { l: 10, r: 10, t: 10, b: 10 },
      font: { family: "system-ui, sans-serif", size: 12 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hoverlabel: { bgcolor: "#fff", align: "left" },
      dragmode: false, // a swipe scrolls the page
    };
    Plotly.react(this.plot, traces, { ...common, ...layout }, { displayModeBar: false });
  }
}

/** A chart's points under the current filters, with the rows that share an `x` and a `split` combined. */
function filteredPoints(table, spec, filters) {
  const [group, category, item, x, split, colour, mean, lower, upper] = [
    "group", "category", "item", "x", "split", "colour", "mean", "lower", "upper",
  ].map(table.of);
  const { rows, scope } = filters.apply(table.length, { group, category, item });
  // In a matrix of products, a category narrows the columns too.
  const isOutside = (row) => spec.kind === "heatmap" && filters.categoryOf.has(x[row]) && item && !filters.inCategory(x[row]);
  const alike = new Map();
  for (const row of rows.filter((each) => !isOutside(each))) {
    const key = JSON.stringify([x[row], split?.[row]]);
    if (!alike.has(key)) alike.set(key, []);
    alike.get(key).push(row);
  }
  const points = [...alike.values()].map((same) => {
    const [first] = same;
    const known = same.map((row) => mean[row]).filter((value) => value !== null);
    const ends = (values) => (same.length === 1 ? (values?.[first] ?? null) : null);
    const combined = known.length ? total(known) / (spec.combine === "sum" ? 1 : known.length) : null;
    return { x: x[first], split: split?.[first] ?? null, colour: colour?.[first], mean: combined, lower: ends(lower), upper: ends(upper) };
  });
  const isAveraged = spec.combine === "mean" && [...alike.values()].some((same) => same.length > 1);
  return { points, scope: [scope, isAveraged && "Averaged over series"].filter(Boolean).join(" · ") };
}

function tooltips(points, xIsShare = false) {
  const text = points.map(({ x, split, mean, lower, upper }) => {
    const place = xIsShare ? percent(x) : typeof x === "number" && !Number.isInteger(x) ? number(x) : x;
    const interval = lower === null ? "" : ` (likely ${number(lower)} to ${number(upper)})`;
    const names = [split, place].filter((each) => each !== null).map(literal);
    return `${names.join("<br>")}<br><b>${mean === null ? "" : number(mean)}</b>${interval}`;
  });
  return { hovertext: text, hoverinfo: "text" };
}

function axis(title, more = {}) {
  const plain = { automargin: true, fixedrange: true, zeroline: false, gridcolor: "#e8ebef" };
  return { title: { text: literal(title), standoff: 8 }, ...plain, ...more };
}

/** An axis with its labels at whole numbers, so that two labels that shorten to the same text stay separate. */
function labelAxis(title, labels, room, more = {}) {
  const longest = Math.max(Math.floor(room / 7), 8);
  const cut = (label) => (label.length > longest ? `${label.slice(0, longest / 2 - 1)}…${label.slice(-longest / 2)}` : label);
  const places = range(labels.length).filter((index) => index % Math.ceil(labels.length / MOST_BARS) === 0);
  const ticktext = places.map((index) => literal(cut(String(labels[index]))));
  return axis(title, { tickvals: places, ticktext, showgrid: false, ticklabelstandoff: 4, ...more });
}

function referenceLine(level, upright) {
  if (level === null || level === undefined) return [];
  const ends = upright ? { x0: level, x1: level, yref: "paper", y0: 0, y1: 1 } : { y0: level, y1: level, xref: "paper", x0: 0, x1: 1 };
  return [{ type: "line", layer: "below", line: { color: GREY, width: 1, dash: "dash" }, ...ends }];
}

const bySplit = (points) => distinct(points.map((each) => each.split)).map((split) => points.filter((each) => each.split === split));

/** Intervals or bars: a row for each label, or for the labels furthest from the reference if there are too many. */
function drawRows(points, spec, width) {
  const distance = (point) => Math.abs(point.mean - (spec.reference ?? 0));
  const ranked = distinct(points.toSorted((a, b) => distance(b) - distance(a)).map((each) => each.x));
  const kept = new Set(ranked.slice(0, MOST_BARS));
  const labels = distinct(points.map((each) => each.x)).filter((label) => kept.has(label));
  const parts = bySplit(points.filter((each) => kept.has(each.x)));
  const traces = parts.map((part) => {
    const gaps = (side, sign) => part.map((each) => (each[side] === null ? null : sign * (each[side] - each.mean)));
    const isBars = spec.kind === "bars";
    return {
      ...(isBars ? { type: "bar", orientation: "h" } : { type: "scatter", mode: "markers" }),
      name: literal(part[0].split ?? ""),
      x: part.map((each) => each.mean),
      y: part.map((each) => labels.indexOf(each.x)),
      marker: { size: 8, color: part[0].colour ?? BLUE },
      error_x: { array: gaps("upper", 1), arrayminus: gaps("lower", -1), width: 0, thickness: 3, color: "#8db4e2" },
      ...tooltips(part),
    };
  });
  const layout = {
    height: 70 + Math.max(labels.length, 2) * (labels.length > 15 ? 18 : 28) * (parts.length > 1 ? 1.6 : 1),
    showlegend: parts.length > 1,
    hovermode: "closest",
    xaxis: axis(spec.value_label),
    yaxis: labelAxis("", labels, 0.36 * width, { range: [labels.length - 0.5, -0.5] }),
    shapes: referenceLine(spec.reference, true),
  };
  return { traces, layout, note: kept.size < ranked.length && `The ${kept.size} largest of ${ranked.length}` };
}

function drawLines(points, spec) {
  const parts = bySplit(points);
  const traces = parts.flatMap((unsorted) => {
    const part = unsorted.toSorted((a, b) => compareCells(a.x, b.x, 1));
    const color = part[0].colour ?? BLUE;
    const along = (side) => ({ x: part.map((each) => each.x), y: part.map((each) => each[side]), mode: "lines" });
    const edge = { line: { width: 0 }, hoverinfo: "skip", showlegend: false };
    const band = [{ ...along("lower"), ...edge }, { ...along("upper"), ...edge, fill: "tonexty", fillcolor: `${color}30` }];
    const line = { ...along("mean"), name: literal(part[0].split ?? ""), showlegend: parts.length > 1, line: { color, width: 1.6 } };
    return [...(part.some((each) => each.lower !== null) ? band : []), { ...line, ...tooltips(part, spec.x_is_share) }];
  });
  // A mark with no height is a vertical line across the values.
  const values = points.flatMap((each) => [each.lower, each.mean, each.upper]).filter((each) => each !== null);
  const marks = spec.marks.map(([name, x, mean, color, symbol]) => {
    const y = mean === null ? [Math.min(...values), Math.max(...values)] : [mean];
    const hover = tooltips(y.map(() => ({ x, split: name, mean, lower: null })), spec.x_is_share);
    return { x: y.map(() => x), y, name, mode: mean === null ? "lines" : "markers", line: { color }, marker: { size: 10, color, symbol }, ...hover };
  });
  const xaxis = axis(spec.x_label, spec.x_is_share ? { tickformat: ".2~%" } : {});
  const layout = { showlegend: true, hovermode: "closest", xaxis, yaxis: axis(spec.value_label), shapes: referenceLine(spec.reference, false) };
  return { traces: [...traces, ...marks], layout };
}

function drawHeatmap(points, spec, width) {
  const rows = distinct(points.map((each) => each.split));
  const columns = distinct(points.map((each) => each.x));
  // Where both sides list the same things, they do so in the same order.
  if (columns.every((label) => rows.includes(label))) columns.sort((a, b) => rows.indexOf(a) - rows.indexOf(b));
  const [z, hovertext] = [null, ""].map((blank) => rows.map(() => columns.map(() => blank)));
  const texts = tooltips(points).hovertext;
  points.forEach((point, index) => {
    const [row, column] = [rows.indexOf(point.split), columns.indexOf(point.x)];
    [z[row][column], hovertext[row][column]] = [point.mean, texts[index]];
  });
  // Cap the colour scale, so that one large value does not make all others look like zero.
  const sizes = Float64Array.from(points, (each) => Math.abs(each.mean)).filter(Boolean).sort();
  const limit = sizes[Math.ceil(0.995 * (sizes.length - 1))] ?? 1;
  const isSigned = spec.reference !== null;
  const colorscale = isSigned ? [[0, "#b3261e"], [0.5, "#fff"], [1, BLUE]] : [[0, "#fff"], [1, BLUE]];
  const colorbar = { thickness: 10, title: { text: literal(spec.value_label).replace(" (", "<br>("), side: "right" }, outlinewidth: 0 };
  const trace = { type: "heatmap", z, hovertext, hoverinfo: "text", hoverongaps: false, xgap: 1, ygap: 1, colorscale, colorbar };
  const small = { tickfont: { size: rows.length > 20 || width < 500 ? 9 : 12 } };
  const isCrowded = columns.length * 10 > 0.7 * width;
  const layout = {
    height: 170 + Math.min(rows.length * 24, 700),
    plot_bgcolor: "#eef0f3",
    xaxis: labelAxis(spec.x_label, columns, 170, { ...small, tickangle: -50, showticklabels: !isCrowded }),
    yaxis: labelAxis("", rows, 0.3 * width, { ...small, autorange: "reversed" }),
  };
  return { traces: [{ ...trace, zmin: isSigned ? -limit : 0, zmax: limit }], layout };
}

function drawWaterfall(steps, spec, width) {
  const points = [...steps.map((each) => ({ ...each, x: each.x.replace("\n", " ") })), { x: "Net", split: null, mean: total(steps.map((each) => each.mean)), lower: null }];
  const trace = {
    type: "waterfall",
    orientation: "h",
    x: points.map((each) => each.mean),
    y: range(points.length),
    measure: [...steps.map(() => "relative"), "total"],
    increasing: { marker: { color: BLUE } },
    decreasing: { marker: { color: ORANGE } },
    totals: { marker: { color: GREY } },
    connector: { line: { color: GREY, width: 1 } },
    ...tooltips(points),
  };
  const labels = points.map((each) => each.x);
  const yaxis = labelAxis("", labels, 0.5 * width, { autorange: "reversed" });
  return { traces: [trace], layout: { height: 250, xaxis: axis(spec.value_label), yaxis, shapes: referenceLine(0, true) } };
}

const DRAW = { intervals: drawRows, bars: drawRows, lines: drawLines, heatmap: drawHeatmap, calendar: drawHeatmap, waterfall: drawWaterfall };
