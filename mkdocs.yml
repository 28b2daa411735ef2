site_name: qtml
site_description: Characterize a qubit from continuous weak-measurement records.
use_directory_urls: false # So that site/index.html opens with no server.
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site fetches nothing.
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Home: index.md
  - Start here:
      - Tutorial: tutorial.md
      - your-data.md
      - fitting.md
      - results.md
      - notebook.md
      - another-day.md
  - Understand a fit:
      - Checks:
          - Overview: checks/index.md
          - checks/sound-shots.md
          - checks/converged.md
          - checks/qubit-signal.md
          - checks/white-innovations.md
          - checks/unit-variance.md
          - checks/zero-mean.md
          - checks/wild-bins.md
          - checks/calibrated-predictions.md
          - checks/plausible-spam.md
          - checks/dispersive-measurement.md
          - checks/no-term-left-out.md
          - checks/no-cavity-left-out.md
          - checks/nothing-unexplained.md
          - checks/known-values-agree.md
          - checks/outcome-and-joint-fits-agree.md
          - checks/no-drift.md
          - checks/conditions-agree.md
          - checks/no-spikes.md
          - checks/exponential-stays.md
          - checks/steady-rates.md
          - checks/enough-shots.md
          - checks/reduced-filter.md
          - checks/truncation.md
          - checks/causal-and-blind.md
          - checks/no-better-than-the-truth.md
      - Terms:
          - Overview: apparatus.md
          - terms/unrecorded-time.md
          - terms/turns.md
          - terms/losses.md
          - terms/drive-edges.md
          - terms/idle-wait.md
          - terms/mean-record.md
          - terms/tone.md
          - terms/onset.md
          - terms/amplifier.md
          - terms/shot-offset.md
          - terms/drift.md
          - terms/scatter.md
          - terms/by-condition.md
          - terms/sharpness.md
          - terms/levels.md
          - terms/device.md
      - detector.md
      - how-a-fit-works.md
      - physics.md
  - Go further:
      - models.md
      - jumps.md
      - other-experiments.md
      - networks.md
      - lightning.md
      - large-runs.md
  - Look up:
      - glossary.md
      - formats.md
      - api.md
      - reference.md
      - paper.md
      - performance.md
      - CONTRIBUTING.md
