version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  jobs:
    build:
      html:
        - make docs
        - mkdir -p "$READTHEDOCS_OUTPUT"
        - cp -r build/site "$READTHEDOCS_OUTPUT/html"
