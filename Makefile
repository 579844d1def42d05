VENV := .venv
PYTHON_TOOLS := $(VENV)/installed
JAVASCRIPT := agent/tests/clients/javascript

# Passed to `keyward dev`, as in: make dev DEV_ARGS='--backend swtpm --dir .keyward-dev-tpm'
DEV_ARGS :=
PYTEST_ARGS :=
BENCH_ARGS :=

# Leaves out the tests of devices, parsing, floods and packaging.
SECOND_PASS := not (swtpm or test_devices or test_faulty_token or test_overload or test_package \
	or credential_helper or test_constraints or test_csrs or test_input_forms or test_templates \
	or test_end_to_end or test_differential or test_bao or test_readme)

.PHONY: dev build release deb test test-install test-system test-postgres test-crashes fuzz bench lint test-rust test-clients packages test-packages system-packages
.NOTPARALLEL:

dev: build
	target/debug/keyward dev $(DEV_ARGS)

build: packages
	cargo build --locked

release: packages
	cargo build --locked --release -p keyward

deb: release
	@scripts/build-deb target/release target/deb

test: lint test-rust test-clients

# Builds the committed tree twice more, so it is not part of `make test`.
test-install: deb $(PYTHON_TOOLS) | test-packages
	KEYWARD_BINARY=$(CURDIR)/target/release/keyward $(VENV)/bin/pytest -m "install or not install" \
		agent/tests/clients/operations/test_package.py

# Boots Debian in QEMU. The first run builds its disk in target/system, as root or with sudo.
test-system: deb $(PYTHON_TOOLS) | system-packages
	KEYWARD_BINARY=$(CURDIR)/target/release/keyward $(VENV)/bin/pytest agent/tests/system $(PYTEST_ARGS)

# 500 rounds on each device.
test-crashes: build $(PYTHON_TOOLS) | test-packages
	KEYWARD_CRASH_ROUNDS=500 $(VENV)/bin/pytest -n 3 --dist load -rP \
		agent/tests/clients/reliability/test_crashes.py

bench: $(PYTHON_TOOLS) | test-packages
	cargo build --locked --release -p keyward -p keyward-floors
	$(VENV)/bin/python agent/benches/bench.py $(BENCH_ARGS)

fuzz: packages
	fuzz/run 600

lint: $(PYTHON_TOOLS) | test-packages
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	cargo clippy --locked --all-targets -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

test-rust: test-packages
	cargo test --locked
	KEYWARD_TEST_DATABASE=postgres pg_virtualenv -t -o fsync=off cargo test --locked --lib -- rules::

test-clients: build $(PYTHON_TOOLS) $(JAVASCRIPT)/node_modules | test-packages
	$(VENV)/bin/pytest -n 3 $(PYTEST_ARGS)
	KEYWARD_TEST_DATABASE=postgres $(VENV)/bin/pytest -n 3 -k '$(SECOND_PASS)' $(PYTEST_ARGS)

test-postgres: build $(PYTHON_TOOLS) $(JAVASCRIPT)/node_modules | test-packages
	KEYWARD_TEST_DATABASE=postgres $(VENV)/bin/pytest -n 3 $(PYTEST_ARGS)

packages:
	@scripts/install-packages run

test-packages:
	@scripts/install-packages test

system-packages:
	@scripts/install-packages system

$(PYTHON_TOOLS): agent/tests/clients/requirements.txt | test-packages
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	touch $@

$(JAVASCRIPT)/node_modules: $(JAVASCRIPT)/package-lock.json | test-packages
	cd $(JAVASCRIPT) && npm ci --silent --ignore-scripts --no-audit --no-fund
	touch $@
