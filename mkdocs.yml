site_name: torchdemand
site_description: Retail demand and marketing response models in PyTorch
strict: true
use_directory_urls: false  # so that site/index.html also works without a server
exclude_docs: |
  theme/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would load from the network
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey
    accent: blue
extra_css: [theme/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

watch: [torchdemand]

plugins:
  - search:
      separator: '[\s\-.,()=]+'  # so that "roi" finds torchdemand.analysis.roi
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/signatures.py]
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88

nav:
  - Start:
      - Overview: index.md
      - which-model.md
      - coming-from.md
      - public-data.md
  - Tutorials:
      - tutorials/start-from-exports.md
      - tutorials/budget-a-marketing-mix.md
      - tutorials/price-a-category.md
      - tutorials/plan-promotions.md
      - tutorials/run-an-experiment.md
      - tutorials/write-your-own-term.md
      - tutorials/train-it-yourself.md
  - Models:
      - marketing-mix.md
      - funnels.md
      - demand-system.md
      - whole-store.md
      - sparse-demand.md
      - threshold-pricing.md
      - multistore-var.md
  - Decisions:
      - budgets.md
      - pricing.md
      - range.md
      - experiments.md
      - report.md
  - Guides:
      - data.md
      - exports.md
      - fitting.md
      - checks.md
      - priors.md
      - long-runs.md
      - command-line.md
      - extending.md
  - Reference:
      - glossary.md
      - saved-fits.md
      - upgrading.md
      - benchmarks.md
      - papers.md
      - architecture.md
  - API:
      - Overview: api/index.md
      - Fit a model:
          - api/data.md
          - api/models.md
          - api/fitting.md
          - api/simulate.md
      - Ask a fit:
          - api/checks.md
          - api/media.md
          - api/prices.md
          - api/promotions.md
          - api/experiments.md
          - api/thresholds.md
          - api/var.md
          - api/plots.md
      - Build your own:
          - api/building.md
          - api/terms.md
          - api/layers.md
          - api/likelihoods.md
          - api/priors.md
          - api/penalties.md
          - api/inference.md
