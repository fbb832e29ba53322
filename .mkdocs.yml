site_name: jaxcgw
site_description: Differentiable modelling of continuous gravitational waves in JAX
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            docstring_options:
              warnings: false
nav:
  - index.md
  - Tutorials:
      - tutorials/spectrum.md
      - tutorials/bank.md
      - tutorials/signal.md
      - tutorials/strain.md
      - tutorials/pulsar.md
      - tutorials/remnant.md
  - The signal:
      - conventions.md
      - spectra.md
  - Templates:
      - matching.md
      - metric.md
      - banks.md
      - tilings.md
  - Data analysis:
      - strain.md
      - fstat.md
      - search.md
      - planning.md
      - follow-up.md
      - pulsars.md
      - inference.md
  - Running it:
      - command-line.md
      - devices.md
      - lalsuite.md
  - Background:
      - method.md
      - thesis.md
      - benchmarks.md
  - Reference:
      - api.md
      - files.md
      - troubleshooting.md
      - citing.md
      - contributing.md
