// The what-if panel: a slider for each budget or price, and the figures beside them.

const CHART_DELAY = 120; // milliseconds from a slider's last move until its chart is redrawn

class Slider {
  static count = 0;

  constructor(scenario, index, onMove) {
    Object.assign(this, { scenario, index });
    const [name, min, max, step] = ["name", "low", "high", "step"].map((key) => scenario.sliders.of(key)[index]);
    Object.assign(this, { name, min, max, step });
    const what = scenario.packed.kind === "budget" ? "budget" : "price";
    const id = `slider-${Slider.count++}`;
    this.input = element("input", { type: "range", id, min, max, step });
    this.typed = element("input", { type: "number", min, max, step: "any" });
    this.typed.setAttribute("aria-label", `Exact ${what} of ${name}`);
    this.moved = element("span", { className: "moved" });
    this.seen = element("span", { className: "seen" });
    this.plans = [scenario.packed.today, scenario.packed.advised].filter(Boolean).map((start) => start.values[index]);
    const marks = this.plans.map((value, order) =>
      element("span", { className: order ? "mark advice" : "mark", style: `left: ${this.position(value)}%` }),
    );
    const track = element("div", { className: "track" }, element("div", { className: "rail" }, this.seen, ...marks), this.input);
    this.row = element("div", { className: "slider" }, element("label", { htmlFor: id }, name), this.moved, this.typed, track);

    const moveTo = (value) => {
      scenario.values[index] = Math.min(Math.max(value, min), max);
      onMove();
    };
    this.input.addEventListener("input", () => moveTo(this.snapped(this.input.valueAsNumber)));
    this.typed.addEventListener("change", () => {
      const value = this.typed.valueAsNumber;
      moveTo(Number.isFinite(value) ? value : scenario.values[index]);
    });
  }

  /** How far along the slider a value lies, in percent. */
  position(value) {
    return 100 * Math.min(Math.max((value - this.min) / (this.max - this.min), 0), 1);
  }

  /** A value within half a step of today's value, or of the recommended one, becomes exactly that value. */
  snapped(value) {
    const plans = [this.scenario.start.values[this.index], ...this.plans];
    return plans.find((each) => Math.abs(each - value) <= this.step / 2) ?? value;
  }

  show() {
    const { scenario, index } = this;
    const [value, [today]] = [scenario.values[index], this.plans];
    const [from, to] = scenario.start.data_range.map((side) => this.position(side[index]));
    const isBeyond = scenario.isBeyondData(index);
    const hasMoved = today > 0 && Math.abs(value / today - 1) > 1e-9;
    const remarks = [hasMoved && percent(value / today - 1), isBeyond && "outside the data"].filter(Boolean);
    this.input.value = value;
    this.input.setAttribute("aria-valuetext", [number(value), ...remarks].join(", "));
    this.typed.value = value >= 1000 ? Math.round(value) : Number(value.toPrecision(4));
    this.moved.replaceChildren(...remarks.map((each) => element("span", {}, each)));
    this.seen.style = `left: ${from}%; width: ${Math.max(to - from, 0)}%`;
    this.row.classList.toggle("outside", isBeyond);
  }
}

class WhatIfPanel {
  constructor(container, packed, filters) {
    Object.assign(this, { container, filters });
    const scenario = (this.scenario = new Scenario(packed, filters));
    const onMove = () => {
      scenario.evaluate();
      this.show();
    };
    this.sliders = range(scenario.sliders.length).map((index) => new Slider(scenario, index, onMove));
    this.part(".sliders").append(...this.sliders.map((each) => each.row));

    for (const name of ["today", "advised"]) {
      this.part(`button.${name}`)?.addEventListener("click", () => {
        scenario.goTo(packed[name]);
        this.show();
      });
    }
    this.part(".download").addEventListener("click", () => downloadCsv("scenario", this.summaryRows()));
    this.part(".download-rows").addEventListener("click", () => downloadCsv("scenario_rows", scenario.rows()));
    this.part(".margin")?.addEventListener("input", () => this.show());
    filters.listeners.push(() => this.show());
    this.addChart();
    this.show();
  }

  part(selector) {
    return this.container.querySelector(selector);
  }

  show() {
    const { scenario, filters } = this;
    const margin = this.part(".margin")?.valueAsNumber;
    scenario.margin = margin >= 0 ? margin : null;
    const { rows, scope } = scenario.selection();
    const figures = scenario.compare(rows);
    this.part(".totals caption").textContent = scope;
    this.part(".totals tbody").replaceChildren(...figures.map(figureRow));
    this.part(".chance").textContent = chanceSentence(headline(figures));

    const items = this.sliderItems();
    for (const slider of this.sliders) {
      slider.show();
      slider.row.hidden = items.has(slider.index) && !filters.hasItem(items.get(slider.index));
    }
    const beyond = this.sliders.filter((each) => scenario.isBeyondData(each.index)).map((each) => each.name);
    const named = beyond.length > 2 ? `${beyond.length} sliders` : beyond.join(", ");
    this.part(".beyond").textContent = named && `Outside the range of the data: ${named}.`;
    this.chart?.drawSoon(CHART_DELAY);
  }

  /** A map from each price slider to its item. */
  sliderItems() {
    const { keys, cells } = this.scenario;
    return new Map(keys.item && cells.of("slider")?.map((slider, cell) => [slider, keys.item[cell]]));
  }

  /** The change by product, or else by region, if there are several. */
  addChart() {
    const { scenario } = this;
    const role = ["item", "group"].find((each) => distinct(scenario.keys[each] ?? []).length > 1);
    if (!role) return;
    const spec = { kind: "intervals", title: `The scenario's change by ${this.filters.keys[role].column}`, reference: 0 };
    spec.empty = "Move a slider to see this chart";
    this.chart = new ChartView(this.part(".chart"), spec, () => {
      const [{ rows, scope }, labels] = [scenario.selection(), scenario.keys[role]];
      const points = distinct(rows.map((cell) => labels[cell])).map((label) => {
        const { name, change } = headline(scenario.compare(rows.filter((cell) => labels[cell] === label)));
        spec.value_label = `Change in ${name}`;
        return { x: label, split: null, ...change };
      });
      const hasMoved = points.some((each) => each.mean !== 0);
      return { points: hasMoved ? points.sort((a, b) => b.mean - a.mean) : [], scope };
    });
  }

  /** The rows of the CSV download: each slider, and then the unfiltered totals. */
  summaryRows() {
    const { scenario } = this;
    const rounded = (value) => (value === null ? null : Number(value.toPrecision(9)));
    const kind = scenario.packed.kind === "budget" ? "budget" : "price";
    const sliders = this.sliders.map(({ name, index, plans: [today] }) => {
      const amounts = [today, scenario.values[index], null, null, scenario.values[index] - today, null, null];
      return [kind, name, ...amounts.map(rounded), scenario.isBeyondData(index)];
    });
    const totals = scenario.compare(range(scenario.cells.length)).map((each) => {
      const amounts = [each.today.mean, ...Object.values(each.scenario), ...Object.values(each.change)];
      return ["total", each.name, ...amounts.map(rounded), null];
    });
    const headings = ["kind", "name", "today", "scenario", "lower", "upper", "change", "change_lower", "change_upper", "outside_data"];
    return [headings, ...sliders, ...totals];
  }
}

/** The main measure: profit if it is known, else revenue, else the target. */
const headline = (figures) => figures.findLast((each) => each.name !== "spend");

function figureRow({ name, today, scenario, change }) {
  const cell = (className, { mean, lower, upper }, signDisplay, ...more) => {
    // Intervals are short, so that they fit a phone: enough digits to tell their ends apart.
    const digits = 2 + Math.ceil(Math.log10(Math.max(Math.abs(lower), Math.abs(upper)) / (upper - lower)));
    const write = (value) => value.toLocaleString("en-US", { notation: "compact", signDisplay, maximumSignificantDigits: Math.min(digits, 6) });
    const interval = lower === upper ? "" : `${write(lower)} to ${write(upper)}`;
    const figure = element("span", {}, signDisplay === "auto" ? number(mean) : signed(mean));
    return element("td", { className }, figure, ...more, element("small", {}, interval));
  };
  const tone = name === "spend" ? "" : change.mean > 0 ? "up" : change.mean < 0 ? "down" : "";
  const share = change.mean && today.mean ? percent(change.mean / Math.abs(today.mean)) : "";
  const row = element(
    "tr",
    {},
    element("th", { scope: "row" }, capital(name)),
    element("td", { className: "was" }, number(today.mean)),
    cell("scenario", scenario, "auto"),
    cell(`change ${tone}`, change, "exceptZero", element("i", {}, share)),
  );
  row.dataset.measure = name;
  return row;
}

function chanceSentence({ name, change, chanceOfFall }) {
  if (change.lower === null || change.lower === change.upper) return "";
  const chance = chanceOfFall < 0.01 ? "under 1%" : chanceOfFall > 0.99 ? "over 99%" : `${Math.round(100 * chanceOfFall)}%`;
  return `The chance of a fall in ${name} is ${chance}.`;
}
