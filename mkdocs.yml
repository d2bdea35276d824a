site_name: ttcg-jax
site_description: Three-term conjugate gradient optimizers for JAX

theme:
  name: material
  font: false # the theme would load its fonts from the network
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [.ci/write_api.py]

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Using it:
      - recipes.md
      - solving.md
      - constraints.md
      - grids.md
      - guarantees.md
      - derivatives.md
      - batches.md
      - accelerators.md
  - With other libraries:
      - optax.md
      - migrating.md
  - Methods and evidence:
      - default_method.md
      - formulas.md
      - benchmarks.md
      - findings.md
  - Reference:
      - api.md
      - glossary.md
      - problems.md
      - architecture.md
