// Tables that sort, filter and download.

const PAGE_ROWS = 25;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

class TableView {
  constructor(container, packed, filters) {
    Object.assign(this, { container, filters, shown: PAGE_ROWS, sorting: null });
    this.table = unpackTable(packed);
    this.headers = [...container.querySelectorAll("th")];
    this.headers.forEach((header, index) => {
      const onclick = () => this.sortBy(index);
      header.replaceChildren(element("button", { type: "button", onclick }, header.textContent));
    });
    filters.listeners.push(() => this.draw());
    this.draw();
  }

  sortBy(index) {
    const sign = this.sorting?.index === index ? -this.sorting.sign : 1;
    this.sorting = { index, sign };
    this.headers.forEach((header) => header.removeAttribute("aria-sort"));
    this.headers[index].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    this.draw();
  }

  selection() {
    const { table, filters } = this;
    // A table names its keys either as the data do, or by their roles.
    const column = (role) => {
      const values = table.of(filters.keys[role].column) ?? table.of(role);
      const labels = new Set(filters.keys[role].labels);
      return values?.some((each) => labels.has(each)) ? values : undefined;
    };
    const found = filters.apply(table.length, { group: column("group"), item: column("item") });
    if (this.sorting) {
      const { values } = table.columns[this.sorting.index];
      found.rows.sort((a, b) => compareCells(values[a], values[b], this.sorting.sign));
    }
    return found;
  }

  draw() {
    const { columns } = this.table;
    const { rows, scope } = this.selection();
    const cell = (row, { values, decimal }, index) => {
      const text = decimal && typeof values[row] === "number" ? number(values[row]) : (values[row] ?? "");
      return element("td", { className: this.headers[index].className }, text);
    };
    const lines = rows.slice(0, this.shown).map((row) => element("tr", {}, ...columns.map((...each) => cell(row, ...each))));
    this.container.querySelector("tbody").replaceChildren(...lines);

    const button = (text, onclick) => element("button", { type: "button", onclick }, text);
    const more = button("Show more", () => {
      this.shown *= 4;
      this.draw();
    });
    more.hidden = lines.length === rows.length;
    const download = button("Download as CSV", () => {
      const body = rows.map((row) => columns.map((each) => each.values[row]));
      downloadCsv(this.container.dataset.name, [columns.map((each) => each.name), ...body]);
    });
    const count = `${lines.length} of ${rows.length.toLocaleString("en-US")} rows. ${scope}`;
    this.container.querySelector(".rows").replaceChildren(count, more, download);
  }
}

/** Blanks come last either way. */
function compareCells(a, b, sign) {
  if (a === null || b === null) return (a === null) - (b === null);
  return sign * (typeof a === "number" && typeof b === "number" ? a - b : inOrder(a, b));
}
