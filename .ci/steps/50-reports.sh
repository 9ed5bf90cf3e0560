#!/usr/bin/env bash
# Reports in Debian's Chromium. Playwright only drives it, and fetches no browser of its own.
set -euo pipefail
apt_install chromium fonts-liberation
pip install --quiet playwright matplotlib pillow
pytest --quiet experiments/tests/browser
