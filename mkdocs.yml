site_name: distmcml
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [dataclasses, scripts/griffe_runtime_docs.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Start:
      - A first fit: index.md
      - Coming from R: from-r.md
      - Files: files.md
      - Fitting: fitting.md
      - Results: results.md
      - Glossary: glossary.md
  - Tutorials:
      - A species' distribution: tutorials/species.md
      - A friendship network: tutorials/friendships.md
      - A mixed model: tutorials/mixed-model.md
      - A crawl: tutorials/crawl.md
      - On a cluster: tutorials/cluster.md
  - After a fit:
      - Predictions and effects: predictions.md
      - Checking a fit: checks.md
      - Tables and comparisons: tables.md
  - Guides:
      - Fields: lattices.md
      - GIS: gis.md
      - ERGMs: ergm.md
      - ERGM terms: ergm-terms.md
      - Several networks, waves and valued ties: ergm-kinds.md
      - Mixed models: glmm.md
      - Posteriors: bayes.md
      - Profiles and the bootstrap: profiles.md
      - Segmentation: segment.md
      - Your own model: custom.md
      - Importance sampling: importance.md
      - Walks: walks.md
      - Crawls: crawls.md
      - Graphs: graphs.md
      - Diagnose: diagnose.md
      - Run folders: runs.md
      - Clusters: clusters.md
  - Methods:
      - Methods: methods.md
      - ISReMC and AdapIS: isremc.md
      - Several phases: phases.md
      - Score regression: score-regression.md
      - Wang-Landau: wang-landau.md
      - Auxiliary draws: auxiliary.md
      - Precision: precision.md
      - Thresholds: thresholds.md
      - The papers: papers.md
      - Measurements: measurements.md
      - Bibliography: bibliography.md
  - Reference:
      - API: api.md
      - Functions: reference/functions.md
      - Models: reference/models.md
      - Methods and priors: reference/settings.md
      - Result classes: reference/results.md
      - Graphs and crawls: reference/graphs.md
      - distmcml.precision: reference/precision.md
      - distmcml.importance: reference/importance.md
      - Errors and progress: reference/errors.md
      - Formulas: formulas.md
  - Developing:
      - Architecture: architecture.md
      - Adding a method or a family: extending.md
      - Adding an ERGM term: adding-a-term.md
