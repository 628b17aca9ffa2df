name: Test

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
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # upgrade tests run an earlier release
          persist-credentials: false
      - name: Let root read the repository
        run: sudo git config --system --add safe.directory '*'
      - run: sudo scripts/test
