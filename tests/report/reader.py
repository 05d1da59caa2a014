"""Someone who uses a report in a browser, by what the page shows."""

import pandas as pd


class Reader:
    def __init__(self, browser, path, width=1100):
        viewport = {"width": width, "height": 850}
        self.page = page = browser.new_context(offline=True, viewport=viewport).new_page()
        self.events, address = [], path.as_uri()
        page.on("request", lambda each: each.url == address or self.events.append(each.url))
        page.on("console", lambda message: self.events.append(message.text))
        page.on("pageerror", lambda error: self.events.append(error.stack))
        page.on("dialog", lambda dialog: self.events.append(dialog.message))
        page.goto(address)
        self.sliders = page.get_by_role("slider").all()

    def press(self, button):
        self.page.get_by_role("button", name=button).first.click()

    def choose(self, role, label):
        self.page.locator(f"select[data-role={role}]").select_option(label=str(label))

    def slide(self, slider, share):
        """To this share of its length."""
        slider.evaluate(
            """(input, share) => {
                input.value = +input.min + share * (input.max - input.min);
                input.dispatchEvent(new Event("input"));
            }""",
            share,
        )

    def figures(self):
        """By measure, as they are shown."""
        rows = self.page.locator(".totals tbody tr").evaluate_all(
            """rows => rows.map(row => {
                const cells = row.querySelectorAll(".was, span");
                return [row.dataset.measure, ...Array.from(cells, cell => cell.textContent)];
            })"""
        )
        table = pd.DataFrame(rows, columns=["measure", "today", "scenario", "change"])
        return table.set_index("measure").map(lambda text: float(text.replace(",", "")))

    def download(self, button):
        with self.page.expect_download() as started:
            self.press(button)
        return pd.read_csv(started.value.path())

    def chart(self, title):
        self.page.wait_for_function("ChartView.waiting.size === 0")
        return self.page.locator("figure").filter(has_text=title).first

    def plotted(self, title):
        """The first trace's x values."""
        return self.chart(title).locator("[role=img]").evaluate("plot => plot.data[0].x")
