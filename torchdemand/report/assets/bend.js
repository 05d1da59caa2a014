// What shoppers' switching adds to constant elasticities. It mirrors `Shares.forward` in modules/price/shares.py.

class Bend {
  constructor(packed) {
    const { series, item, lasting, most_pull, most_change } = packed;
    Object.assign(this, { series, item, lasting, mostPull: most_pull, mostChange: most_change });
    this.of = Object.fromEntries(Object.entries(packed.by_series).map(([name, each]) => [name, unpackArray(each)]));
    this.levels = packed.levels.map((level) => Object.fromEntries(Object.entries(level).map(([name, each]) => [name, unpackArray(each)])));
    this.coefficients = unpackDraws(packed.coefficients); // [item, effect, draw]
    this.applied = this.effects(new Float64Array(series.length));
  }

  /** Bring the surface's effect up to date with these changes in log price, one for each cell. */
  apply(surface, changes) {
    const effects = this.effects(changes);
    effects.forEach((values, effect) =>
      this.series.forEach((series, cell) => {
        const step = values[series] - this.applied[effect][series];
        if (step) surface.add(cell, step, this.coefficients, this.item[cell] * effects.length + effect);
      }),
    );
    this.applied = effects;
  }

  /** The three effects, for each of the model's series. */
  effects(changes) {
    const { price: before, regular, promoted, listed, weight, slope, bend, bend_chord, inside } = this.of;
    const within = (value, most) => Math.min(Math.max(value, -most), most);
    const each = (value) => Float64Array.from(before, (_, at) => value(at));
    const price = Float64Array.from(before);
    this.series.forEach((series, cell) => (price[series] += changes[cell]));

    const bent = each((at) => {
      const near = within(price[at], this.mostChange);
      return slope[at] * (Math.expm1(near) * (1 + price[at] - near) - near - bend_chord[at] * price[at]);
    });
    const lasts = each((at) => this.lasting * slope[at] * (regular[at] + price[at] - before[at]));
    const straight = each((at) => slope[at] * price[at] + promoted[at]);
    const usual = each((at) => weight[at] * listed[at]);
    const drawn = each((at) => usual[at] * Math.exp(within(straight[at] + bend[at] * bent[at], this.mostPull)));

    const found = [each((at) => bend[at] * bent[at]), Float64Array.from(lasts), Float64Array.from(bent)];
    for (const { cell, rivalry, chord, to_rivals } of this.levels) {
      const summed = (value) => {
        const sums = new Map();
        cell.forEach((group, at) => sums.set(group, (sums.get(group) ?? 0) + value(at)));
        return each((at) => sums.get(cell[at]));
      };
      const inLine = (at) => to_rivals[at] * slope[at] * price[at] * listed[at];
      const [base, total, line] = [(at) => usual[at], (at) => usual[at] + inside[at] * (drawn[at] - usual[at]), inLine].map(summed);
      const more = [lasts, bent].map((values) => summed((at) => drawn[at] * values[at]));
      for (const at of this.series) {
        found[0][at] -= rivalry[at] * (Math.log(total[at] / base[at]) / inside[at] - line[at] + inLine(at) - chord[at] * straight[at]);
        more.forEach((sums, effect) => (found[effect + 1][at] -= (rivalry[at] * sums[at]) / total[at]));
      }
    }
    return found;
  }
}
