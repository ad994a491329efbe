name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    name: make ${{ matrix.targets }} (${{ matrix.python }})
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", targets: lint docs test-install }
          - { python: "3.11", targets: test-lowest }
          - { python: "3.11", targets: test test-slow }
          - { python: "3.13", targets: test test-slow }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          fetch-depth: 0 # pip clones the checkout for the git install
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # The real data sets are not in the repository, so the tests that need them skip here.
      # So do those of pl.explore, which .ci/run and `make test-browser` run in Debian's Chromium.
      - run: make ${{ matrix.targets }}
