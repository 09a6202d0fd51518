# Each target works alone on a fresh clone: scripts/in-env finds or builds the environment.
.PHONY: demo test lint env

demo:
	@scripts/in-env "" mpirun -n 2 mlls-fem run demos/kink.toml --out out/kink

# Tests start hundreds of interpreters, which may be barred from keeping bytecode themselves.
test:
	@scripts/in-env test python -m compileall -q mlls_fem models
	@scripts/in-env test python -m pytest --numprocesses 2 --dist loadfile

lint:
	@scripts/in-env test,lint ruff check .
	@scripts/in-env test,lint ruff format --check .
	@scripts/in-env test,lint mypy mlls_fem models
	@scripts/in-env test,lint lint-imports

env:
	@scripts/in-env ""
