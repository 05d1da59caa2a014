// A section's choice of region or store, category and product. Null means all.

class Filters {
  constructor(part, container) {
    this.keys = part.keys;
    this.categoryOf = new Map(part.keys.item.labels.map((item, index) => [item, part.categories[index]]));
    this.chosen = { group: null, category: null, item: null };
    this.listeners = [];
    this.menus = {};
    this.addMenu(container, "group", part.keys.group.column, part.keys.group.labels);
    this.addMenu(container, "category", "category", distinct(part.categories));
    this.addMenu(container, "item", part.keys.item.column, part.keys.item.labels);
  }

  addMenu(container, role, name, labels) {
    if (labels.length < 2) return;
    const menu = element("select", {}, new Option("All"), ...labels.map((label) => new Option(label)));
    menu.dataset.role = role;
    menu.addEventListener("change", () => {
      this.chosen[role] = labels[menu.selectedIndex - 1] ?? null;
      if (role === "category") this.narrowItems();
      this.listeners.forEach((listener) => listener());
    });
    this.menus[role] = menu;
    container.append(element("label", {}, `${capital(name.replaceAll("_", " "))} `, menu));
  }

  narrowItems() {
    const menu = this.menus.item;
    this.chosen.item = null;
    menu.selectedIndex = 0;
    this.keys.item.labels.forEach((item, index) => (menu.options[index + 1].hidden = !this.inCategory(item)));
  }

  inCategory(item) {
    return this.chosen.category === null || this.categoryOf.get(item) === this.chosen.category;
  }

  hasItem(item) {
    return this.inCategory(item) && (this.chosen.item === null || item === this.chosen.item);
  }

  /** The rows that pass, and the choices that apply to a table with these key columns. */
  apply(length, { group, category, item }) {
    const { chosen } = this;
    const wantedCategory = chosen.category ?? this.categoryOf.get(chosen.item) ?? null;
    const byGroup = group?.some((each) => each !== null) && chosen.group !== null;
    const byItem = item?.some((each) => each !== null);
    const byCategory = !byItem && category && wantedCategory !== null;
    // Rows with a blank group stand for all groups, so they are never mixed with the others.
    const wholeOnly = group && !byGroup && group.includes(null);
    const rows = range(length).filter(
      (row) =>
        (!byGroup || group[row] === chosen.group) &&
        (!wholeOnly || group[row] === null) &&
        (!byItem || this.hasItem(item[row])) &&
        (!byCategory || category[row] === wantedCategory),
    );
    const itemName = typeof chosen.item === "number" ? `${this.keys.item.column} ${chosen.item}` : chosen.item;
    const applied = [
      byGroup ? `${this.keys.group.column} ${chosen.group}` : null,
      byItem ? (itemName ?? chosen.category) : byCategory ? wantedCategory : null,
    ].filter((each) => each !== null);
    const isFiltering = Object.values(chosen).some((each) => each !== null);
    return { rows, scope: applied.join(" · ") || (isFiltering ? "Not filtered" : "") };
  }
}

const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
