PYTHON ?= python3
BIN := .venv/bin
PACKAGES := cli streams scenarios processors schemas

.PHONY: demo test soak lint accuracy bench kafka schemas constraints

demo: .venv/installed .venv/kafka-tried
	$(BIN)/skyledger demo $(ARGS)

test: .venv/installed .venv/kafka-tried
	$(BIN)/python -c 'from skyledger.streams.warm_up import warm_up; warm_up()'
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder $(ARGS)

soak: .venv/installed .venv/kafka-tried
	SOAK_FAULTS=100 $(BIN)/pytest tests/streams/test_soak.py tests/streams/test_other_clusters.py -s $(ARGS)

# The folders install under one name, so the type and import checkers see them through a link.
lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/typing && ln -sfn "$(CURDIR)" .venv/typing/skyledger
	MYPYPATH=.venv/typing $(BIN)/mypy $(addprefix -p skyledger.,$(PACKAGES) benchmarks deploy)
	PYTHONPATH=.venv/typing $(BIN)/lint-imports --no-cache

accuracy: .venv/installed
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench: .venv/installed .venv/kafka-tried
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --only-binary heyoka heyoka stonesoup
	$(BIN)/python -m benchmarks $(ARGS)

kafka: .venv/installed .venv/kafka-tried
	$(BIN)/python deploy/kafka/run.py

schemas: .venv/installed
	$(BIN)/python -m skyledger.schemas.json_schema docs/schemas

constraints: .venv/installed
	$(BIN)/pip freeze --exclude-editable > constraints.txt

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Skyledger needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

# Apache Kafka is optional: without it the demo and the tests use Tansu, and say so.
.venv/kafka-tried: deploy/kafka/pom.xml | .venv/installed
	@if command -v mvn >/dev/null; then \
		echo "Fetching Apache Kafka."; rm -rf .venv/kafka; \
		mvn -q -B -f $< dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/.venv/kafka" && touch $@ || rm -rf .venv/kafka; \
	fi
