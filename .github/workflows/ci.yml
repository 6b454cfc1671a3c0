name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    name: ${{ matrix.session }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        session: [tests-3.11, tests-3.12, tests-3.13, lowest, coverage, api, lint, types, plugins, docs, browser]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.13
            3.12
            3.11
      - run: pip install "nox[uv]"
      - if: matrix.session == 'coverage'
        run: sudo apt-get update -qq && sudo apt-get install -y -qq gcc-arm-none-eabi
      - run: nox -s ${{ matrix.session }}
