// Setting up each section's filters, sliders, tables and charts.

function setUpSection(container, part) {
  const filters = new Filters(part, container.querySelector(".filters"));
  container.querySelectorAll(".what-if").forEach((panel, index) => new WhatIfPanel(panel, part.scenarios[index], filters));
  container.querySelectorAll(".table").forEach((table, index) => new TableView(table, part.tables[index], filters));
  for (const spec of part.charts) {
    const [figure, table] = [element("figure", { className: "chart" }), unpackTable(spec.table)];
    container.querySelector(".charts").append(figure);
    const chart = new ChartView(figure, spec, () => filteredPoints(table, spec, filters));
    filters.listeners.push(() => chart.drawSoon());
    chart.drawSoon();
  }
}

function redrawOnResizeAndPrint() {
  const redraw = () => ChartView.all.forEach((chart) => chart.drawSoon());
  let width = document.body.clientWidth;
  addEventListener("resize", () => {
    if (width !== document.body.clientWidth) redraw();
    width = document.body.clientWidth;
  });
  addEventListener("beforeprint", () => {
    document.querySelectorAll(".concerns").forEach((each) => (each.open = true));
    ChartView.all.forEach((chart) => chart.draw(true));
  });
  addEventListener("afterprint", redraw);
}

const parts = JSON.parse(document.getElementById("data").textContent);
document.querySelectorAll(".part").forEach((container, index) => setUpSection(container, parts[index]));
redrawOnResizeAndPrint();
