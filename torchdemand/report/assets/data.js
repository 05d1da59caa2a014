// Reading what packing.py wrote, and what every part of the page needs for numbers and text.

const ARRAYS = { uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, float32: Float32Array };
const TAILS = [0.05, 0.95];

function unpackArray(packed) {
  const text = atob(packed.bytes);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[packed.type](bytes.buffer);
}

function unpackColumn(packed) {
  const read = packed.levels
    ? (code) => packed.levels[code]
    : (value) => (Number.isNaN(value) ? null : Number(value.toPrecision(7)));
  return Array.from(unpackArray(packed), read);
}

/** A table's `columns` in order, and `of(name)`, which gives one column's values. */
function unpackTable(packed) {
  const columns = packed.map((each) => ({ name: each.name, decimal: each.decimal, values: unpackColumn(each) }));
  const of = (name) => columns.find((each) => each.name === name)?.values;
  return { columns, of, length: columns[0]?.values.length ?? 0 };
}

/** The draws of packing.packed_draws, as a flat [quantity, draw] array. */
function unpackDraws(packed) {
  const [codes, origin, step] = [packed.codes, packed.origin, packed.step].map(unpackArray);
  const values = new Float32Array(codes.length);
  const draws = codes.length / origin.length;
  for (let quantity = 0, at = 0; quantity < origin.length; quantity++) {
    for (let draw = 0; draw < draws; draw++, at++) values[at] = origin[quantity] + step[quantity] * codes[at];
  }
  return values;
}

const range = (count) => Array.from({ length: count }, (_, index) => index);
const total = (values) => values.reduce((sum, value) => sum + value, 0);
const distinct = (values) => [...new Set(values)];

/** The mean and the 90% interval. With a single draw, the interval's ends are null. */
function summarise(draws) {
  const sorted = Float64Array.from(draws).sort();
  const [lower, upper] = TAILS.map((share) => {
    const place = share * (sorted.length - 1);
    const below = sorted[Math.floor(place)];
    return sorted.length > 1 ? below + (sorted[Math.ceil(place)] - below) * (place % 1) : null;
  });
  return { mean: total(sorted) / sorted.length, lower, upper };
}

/** Formats a number as analysis.display.number does in Python. */
function number(value) {
  const size = Math.abs(value);
  if (size >= 1000) return Math.round(value).toLocaleString("en-US");
  return size >= 0.1 ? value.toFixed(2) : String(Number(value.toPrecision(2)));
}

const signed = (value) => (value > 0 ? "+" : "") + number(value);
const percent = (share) => `${share > 0 ? "+" : ""}${(100 * share).toFixed(1)}%`;

/** Strings among the children become text, and never markup. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** As tables.write_csv in Python: a spreadsheet must run no text as a formula. */
function downloadCsv(name, rows) {
  const cell = (value) => {
    if (typeof value === "boolean") return value ? "True" : "False";
    if (typeof value !== "string") return value ?? "";
    const text = /^ *[=+\-@\t\r]/.test(value) ? `'${value}` : value;
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const text = rows.map((row) => row.map(cell).join(",") + "\n").join("");
  const mark = /[^\x00-\x7f]/.test(text) ? "\ufeff" : "";
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  element("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
