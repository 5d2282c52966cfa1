# `make docs` builds the manual into site/. It needs no network, and nor do the pages that it builds.
site_name: stopwise
site_description: Sequential Bayesian experimental design with optimal stopping
use_directory_urls: false # so that links work from file://
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  /_theme/*.py
  __pycache__/
not_in_nav: |
  /source/

hooks: [docs/_theme/hooks.py]
watch: [conf, examples, src]

theme:
  name: material
  font: false # Its fonts would come from a CDN.
  icon:
    logo: material/stop-circle-outline
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, navigation.tabs, search.highlight]
  palette:
    primary: blue grey
    accent: blue
extra_css: [_theme/manual.css]
extra:
  polyfills: [_theme/iframe-worker.js] # With this name, the offline plugin does not load one from a CDN.

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"`/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/_theme/docstrings.py]
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: [!relative $config_dir], check_paths: true }

nav:
  - Home: index.md
  - Tutorial:
      - From a model to a campaign: tutorial.md
      - The same in a notebook: source/examples/first_campaign.ipynb.md
  - Guides:
      - What to choose: guides/choosing.md
      - State a study:
          - Write a problem: guides/problems.md
          - Choose a goal: guides/choosing-a-goal.md
          - Choose a cost: guides/choosing-a-cost.md
          - Run batches, or wait for results: guides/batches.md
          - Earn rewards on the way: guides/rewards.md
          - Limit the risk of harm: guides/safety.md
          - Hold error rates: guides/error-rates.md
          - Plan for someone else's rule: guides/final-rules.md
          - Use a slow solver: guides/slow-solvers.md
      - Find a policy:
          - Solve a small study exactly: guides/exact.md
          - Work in a notebook: guides/notebooks.md
          - Run sweeps: guides/sweeps.md
      - Use it:
          - Advise a campaign: guides/campaigns.md
          - Advise a live instrument: guides/serving.md
          - Write a protocol: guides/protocol.md
          - Export the rule: guides/exporting.md
  - Gallery:
      - gallery/index.md
      - gallery/ab-test.md
      - gallery/phase-two.md
      - gallery/dose-escalation.md
      - gallery/psychometric-threshold.md
      - gallery/questionnaire.md
      - gallery/life-test.md
      - gallery/plate-assay.md
      - gallery/slow-solver.md
      - gallery/chwirut.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/configuration.md
      - reference/measurement-files.md
      - reference/formats.md
  - Explanations:
      - How it works:
          - explanation/methods.md
          - explanation/search.md
          - explanation/pending-readings.md
          - explanation/planning-with-rewards.md
          - explanation/risk.md
          - explanation/holding-rates.md
          - explanation/final-rule-gains.md
          - explanation/backward-induction.md
          - explanation/listing-a-rule.md
          - explanation/emulation.md
          - explanation/transport.md
      - How well it works:
          - explanation/results.md
          - explanation/benchmarks.md
          - explanation/reproduction.md
          - explanation/conformance.md
      - Changing it:
          - explanation/contributing.md
