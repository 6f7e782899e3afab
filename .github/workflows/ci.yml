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
  ci:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # Debian packages Chromium, where Ubuntu has only a snap
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install the Pythons that lilac-codec-lite is checked on
        run: |
          pip install "uv>=0.9"
          uv python install 3.10 3.13
          uv python dir --bin >> "$GITHUB_PATH"
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: bash .ci/run
        env:
          LILAC_NO_SHARED: "1" # the reference data is not in the repository, so the tests that read it are skipped
