// A scenario of scenario.py: its sliders' values, and the totals that follow, draw by draw.

class Scenario {
  constructor(packed, filters) {
    Object.assign(this, { packed, filters, margin: null });
    this.sliders = unpackTable(packed.sliders);
    this.cells = unpackTable(packed.cells);
    this.surface = new (packed.surface.form === "curves" ? Curves : Elasticities)(packed.surface, this.sliders);
    // A cell that sums several groups or items has no label, and then that key cannot filter.
    const labels = (role) => this.cells.of(role).map((index) => filters.keys[role].labels[index] ?? null);
    const complete = (role) => (labels(role).includes(null) ? undefined : labels(role));
    this.keys = { group: complete("group"), item: complete("item") };
    this.goTo({ ...packed.today, effect: packed.actual });
    this.before = this.now;
    this.goTo(packed.today);
  }

  goTo(start) {
    this.start = start;
    this.values = [...start.values];
    this.evaluate();
  }

  evaluate() {
    const { start } = this;
    const [values, slider] = [[...this.values], this.cells.of("slider")];
    const prices = start.prices?.map((price, cell) => price * (values[slider[cell]] / start.values[slider[cell]]));
    this.now = { values, prices, units: this.surface.units(start, values, prices) };
  }

  isBeyondData(slider) {
    const [least, most] = this.start.data_range.map((side) => side[slider]);
    return this.values[slider] < least * (1 - 1e-6) || this.values[slider] > most * (1 + 1e-6);
  }

  /** The cells that pass the filters, as `rows`. */
  selection() {
    return this.filters.apply(this.cells.length, this.keys);
  }

  /** A map from each measure's name to its draws, summed over these cells. */
  totals(state, cells) {
    const { prices, units } = state;
    const [cost, value] = ["cost", "value"].map(this.cells.of);
    const sum = (weightOf) => weightedSum(units, this.surface.draws, cells, weightOf);
    const measures = new Map([[this.packed.target, sum(() => 1)]]);
    const add = (name, draws) => measures.set(measures.has(name) ? `${name}, in money` : name, draws);
    if (prices) add("revenue", sum((cell) => prices[cell]));
    if (cost) add("profit", sum((cell) => prices[cell] - cost[cell]));
    if (value) add("revenue", sum((cell) => value[cell]));
    if (this.packed.kind === "budget") {
      const [earned, spend] = [[...measures.values()].at(-1), this.spend(state, cells)];
      add("spend", [spend]);
      if (this.margin !== null) add("profit", earned.map((each) => this.margin * each - spend));
    }
    return measures;
  }

  spend({ values }, cells) {
    const ofCell = this.cells.of("group");
    const groups = distinct(cells.map((cell) => ofCell[cell]));
    const share = (slider) => (groups.includes(null) ? 1 : total(groups.map((group) => this.packed.shares[slider][group])));
    return total(values.map((value, slider) => value * share(slider)));
  }

  /** For each measure: today, the scenario, their difference, and the chance that it is negative. */
  compare(cells) {
    const before = this.totals(this.before, cells);
    return [...this.totals(this.now, cells)].map(([name, draws]) => {
      const today = summarise(before.get(name));
      const rounding = 1e-9 * Math.abs(today.mean);
      const changes = pairedChanges(draws, before.get(name)).map((each) => (Math.abs(each) > rounding ? each : 0));
      const chanceOfFall = changes.filter((each) => each < 0).length / changes.length;
      return { name, today, scenario: summarise(draws), change: summarise(changes), chanceOfFall };
    });
  }

  /** The scenario as a table for `fit.predict`, headings first. */
  rows() {
    const table = unpackTable(this.packed.rows);
    const columns = new Map(table.columns.map((each) => [each.name, each.values]));
    for (const [name, column] of Object.entries(this.start.columns)) {
      const [slider, slope, least, most] = ["slider", "slope", "least", "most"].map(unpackTable(column).of);
      const inRow = (row) => Math.min(Math.max(this.values[slider[row]] * slope[row], least?.[row] ?? 0), most?.[row] ?? Infinity);
      columns.set(name, range(table.length).map((row) => Number(inRow(row).toPrecision(10))));
    }
    const values = [...columns.values()];
    return [[...columns.keys()], ...range(table.length).map((row) => values.map((each) => each[row]))];
  }
}

function weightedSum(units, draws, cells, weightOf) {
  const sums = new Float64Array(draws);
  for (const cell of cells) {
    const [weight, first] = [weightOf(cell), cell * draws];
    for (let draw = 0; draw < draws; draw++) sums[draw] += weight * units[first + draw];
  }
  return sums;
}

const pairedChanges = (after, before) => Array.from(after, (value, draw) => value - before[draw]);
