# The manual as a site. `make docs` builds it into site/, which needs no server and no network.
site_name: kerbwatch
site_description: Measures what road traffic really emits
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, search.highlight, content.code.copy]
extra_css: [assets/tables.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

plugins:
  - search:
      separator: '[\s\-,:=\[\]()"/.]+'
  - offline
hooks: [docgen/mkdocs_hook.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/first-factor.md
      - tutorials/first-station.md
  - Analysing data:
      - how-to/read-files.md
      - how-to/analyse-a-campaign.md
      - how-to/test-for-change.md
      - how-to/find-sources.md
      - how-to/report-and-export.md
  - Running a station:
      - how-to/connect-instruments.md
      - how-to/run-a-sizer.md
      - how-to/add-a-cabin.md
      - how-to/visit-a-site.md
      - how-to/correct-and-ratify.md
      - how-to/watch-a-station.md
      - how-to/find-a-fault.md
      - how-to/back-up-and-upgrade.md
      - how-to/write-a-driver.md
  - Reference:
      - reference/methods.md
      - reference/cautions.md
      - reference/files.md
      - reference/commands.md
      - reference/python.md
      - reference/station-file.md
      - reference/instruments.md
      - reference/flags.md
      - reference/mqtt.md
      - reference/influxdb.md
      - reference/glossary.md
  - About kerbwatch:
      - proven.md
      - performance.md
      - development.md
