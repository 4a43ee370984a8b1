# PG=15, 16, 17 or 18 chooses a PostgreSQL, and fetches it if need be. PG_CONFIG names one that is installed.
RUNS ?= 100
STRESS_SECONDS ?= 300

FLAGS := --release --locked
CLUSTER := scripts/with-cluster.sh
TOOLS := scripts/with-tools.sh

.PHONY: all install package demo test test-all test-unit test-sql test-server test-weakened test-upgrade test-package test-stress test-llama lint bench clean
.NOTPARALLEL:

all:
	@scripts/build.sh

install: all
	@scripts/package.sh --install

package: all
	@scripts/package.sh

demo:
	@$(CLUSTER) psql --no-psqlrc --quiet --file=bench/demo.sql

test: test-unit test-sql test-server test-weakened

test-all:
	$(MAKE) test PG=15
	for version in 16 17 18; do $(MAKE) test-sql test-server PG=$$version || exit; done
	$(MAKE) test-package test-stress test-llama test-upgrade PG=15

test-unit:
	@scripts/setup.sh --tests
	$(TOOLS) cargo test $(FLAGS) $(patsubst crates/%,--package approx-%,$(wildcard crates/*))

test-sql:
	@scripts/setup.sh --tests
	$(CLUSTER) scripts/regress.sh

test-server:
	@scripts/setup.sh --tests
	$(CLUSTER) --peers cargo test $(FLAGS) --package approx-server-tests

test-weakened:
	@scripts/setup.sh
	scripts/weaken.sh

test-upgrade:
	scripts/test-upgrade.sh

test-package:
	scripts/test-package.sh

test-stress:
	STRESS_SECONDS=$(STRESS_SECONDS) $(CLUSTER) cargo test $(FLAGS) --package approx-server-tests -- --nocapture stress

test-llama:
	@scripts/setup.sh --llama
	LLAMA=$(abspath $(or $(CARGO_TARGET_DIR),target))/tools/llama $(CLUSTER) cargo test $(FLAGS) --package approx-server-tests -- --ignored llama

lint:
	scripts/lint.sh

bench:
	@scripts/setup.sh --tests
	$(CLUSTER) cargo run $(FLAGS) --package approx-bench -- '$(DATA)' $(RUNS) $(PART)

clean:
	rm -rf $(or $(CARGO_TARGET_DIR),target)
