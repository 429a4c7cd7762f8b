BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint docs tutorials benchmarks check-wheel check-git check-oldest

$(INSTALLED): setup.cfg constraints.txt
	python3 -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	mkdir -p demo
	$(BIN)/invariant-gp fit data/silicon.cube --output demo/silicon.igp --plot demo/silicon.png
	$(BIN)/invariant-gp search data/cu211.vasp --adsorbate O --calculator emt --folder demo/search

test: $(INSTALLED)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	$(BIN)/mkdocs build --quiet --strict

# Redraws the committed figures. The tests run the tutorials too, on a copy.
tutorials: $(INSTALLED)
	cd tutorials && for notebook in *.py; do MPLBACKEND=agg ../$(BIN)/python $$notebook || exit; done

benchmarks: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt aalto-boss chgnet pyscf
	$(BIN)/pip install --quiet --no-deps invariantkernels
	for part in search landscapes accuracy bands forces speed representations; do \
		$(BIN)/python -m benchmarks.$$part || exit; \
	done

check-wheel check-git check-oldest: $(INSTALLED)
	bash .ci/check-install $(@:check-%=%)
