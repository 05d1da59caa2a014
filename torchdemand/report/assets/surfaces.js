// The expected target by cell and draw, as surfaces.py describes it. Arrays are [cell, draw], flat.

class Surface {
  constructor(packed) {
    this.draws = packed.draws;
    this.base = unpackDraws(packed.base);
    this.effect = new Float64Array(this.base.length);
  }

  /** Add `weight` times one quantity's draws to a cell's effect. */
  add(cell, weight, values, quantity) {
    const { draws, effect } = this;
    const [to, from] = [cell * draws, quantity * draws];
    for (let draw = 0; draw < draws; draw++) effect[to + draw] += weight * values[from + draw];
  }

  combined(multiplies) {
    const { base, effect } = this;
    const units = new Float64Array(base.length);
    for (let at = 0; at < base.length; at++) units[at] = multiplies ? base[at] * Math.exp(effect[at]) : base[at] + effect[at];
    return units;
  }
}

class Curves extends Surface {
  constructor(packed, sliders) {
    super(packed);
    Object.assign(this, { knots: packed.knots, multiplies: packed.multiplies });
    this.cells = packed.cells.map(unpackArray);
    this.curves = packed.effects.map(unpackDraws);
    this.ends = [sliders.of("low"), sliders.of("high")];
  }

  /** The units at these values, as a change from the starting plan's exact units, so that a small move has a small error. */
  units(start, values) {
    if (start.effect) this.effect.set(unpackDraws(start.effect));
    else this.effect.fill(0);
    values.forEach((value, slider) => {
      if (value === start.values[slider]) return;
      this.addCurve(slider, value, 1);
      this.addCurve(slider, start.values[slider], -1);
    });
    return this.combined(this.multiplies);
  }

  /** Add or subtract a slider's effect at `value`, interpolated by the cubic through the four nearest knots. */
  addCurve(slider, value, sign) {
    const [low, high] = this.ends.map((side) => Math.sqrt(side[slider]));
    const place = ((Math.sqrt(value) - low) / (high - low)) * (this.knots - 1);
    const first = Math.min(Math.max(Math.floor(place) - 1, 0), this.knots - 4);
    const near = range(4).map((index) => first + index);
    const cells = this.cells[slider];
    for (const knot of near) {
      const others = near.filter((other) => other !== knot);
      const weight = others.reduce((product, other) => (product * (place - other)) / (knot - other), sign);
      cells.forEach((cell, index) => this.add(cell, weight, this.curves[slider], knot * cells.length + index));
    }
  }
}

class Elasticities extends Surface {
  constructor(packed) {
    super(packed);
    Object.assign(this, { prices: packed.prices, shape: packed.shape, tree: packed.tree, store: packed.store, item: packed.item });
    this.own = unpackDraws(packed.own);
    this.cross = packed.cross && unpackDraws(packed.cross); // [store or 1, item, price of, draw], or with a tree [level, item, draw]
    this.bend = packed.bend && new Bend(packed.bend);
    this.inStore = [];
    packed.store?.forEach((store, cell) => (this.inStore[store] ??= []).push(cell));
    this.applied = new Float64Array(this.prices.length); // the changes in log price that `effect` holds
  }

  /** Only the prices that have moved since the last call cost any time. */
  units(start, values, prices) {
    prices.forEach((price, cell) => {
      const change = Math.log(price / this.prices[cell]) - this.applied[cell];
      if (Math.abs(change) > 1e-12) this.move(cell, change);
    });
    this.bend?.apply(this, this.applied);
    return this.combined(true);
  }

  move(cell, change) {
    this.applied[cell] += change;
    this.add(cell, change, this.own, cell);
    if (!this.cross) return;
    if (this.tree) return this.moveInTree(cell, change);
    const [matrices, items] = this.shape;
    const firstRow = matrices > 1 ? this.store[cell] * items : 0;
    for (const rival of this.inStore[this.store[cell]]) {
      this.add(rival, change, this.cross, (firstRow + this.item[rival]) * items + this.item[cell]);
    }
  }

  moveInTree(cell, change) {
    const { groups, sizes } = this.tree;
    const item = this.item[cell];
    groups.forEach((group, level) => {
      for (const rival of this.inStore[this.store[cell]]) {
        const other = this.item[rival];
        if (other !== item && group[other] === group[item]) this.add(rival, change * sizes[item], this.cross, level * sizes.length + other);
      }
    });
  }
}
