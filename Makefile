# Everything runs in .venv, and DDS stays on this computer.
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
export OPENBLAS_NUM_THREADS := 1
BIN := .venv/bin

.PHONY: demo test accuracy lint bench docs setup

demo: setup
	$(BIN)/python tools/demo.py $(if $(BAG),"$(BAG)")

test: setup
	$(BIN)/python -m pytest -n 2 --dist loadfile

accuracy: setup
	$(BIN)/python tools/accuracy.py $(ONLY)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup
	$(if $(SHORT),,$(BIN)/python -m pip install --quiet -r benchmarks/requirements.txt)
	$(BIN)/python -m benchmarks $(ONLY) $(if $(SHORT),--short) $(if $(RELEASE),--release "$(RELEASE)")

docs: setup
	$(BIN)/python tools/reference.py

setup: .venv/ready

.venv/ready: setup.py tools/setup.sh tools/tf2_msgs.sh $(wildcard tools/requirements-*.txt)
	bash tools/setup.sh
	@touch $@
