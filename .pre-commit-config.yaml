# The hooks run the tools of `make lint`, from the environment that it sets up, so the two cannot disagree.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(scml_sc|tutorials/heartbeats)/
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: env PYTHONPATH=.ci .venv/bin/lint-imports --no-cache
        language: system
        files: ^scml_sc/
        pass_filenames: false
