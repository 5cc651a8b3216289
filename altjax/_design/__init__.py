"""From planning values to tests: information, optimal plans and acceptance sampling."""
