"""Each chart, described once as a `Chart`. `drawing.py` and `assets/charts.js` both draw those."""
