BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-toolkit lint docs tutorials benchmarks benchmarks-quick check-wheel check-git check-oldest

$(INSTALLED): setup.cfg constraints.txt
	python3 -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	mkdir -p demo
	$(BIN)/invariant-gp sample p4gm --plot demo/wallpaper.png
	$(BIN)/invariant-gp fit data/silicon.cube --points 200 --output demo/silicon.igp --plot demo/silicon.png
	$(BIN)/invariant-gp search --formula CuAu --max-atoms 4 --calculator emt --folder demo/crystal

test: $(INSTALLED)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal

test-toolkit: $(INSTALLED)
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal tests/symmetry tests/representations tests/kernels tests/models

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	$(BIN)/mkdocs build --quiet --strict

# Redraws the committed figures. The tests run the tutorials too, on a copy.
tutorials: $(INSTALLED)
	sed -n '/^```python/,/^```$$/{/^```/!p}' README.md | MPLBACKEND=agg $(BIN)/python -
	mv sample.png fit.png search.png tutorials/figures
	cd tutorials && export PATH="$(abspath $(BIN)):$$PATH" && for notebook in *.py; do MPLBACKEND=agg ../$(BIN)/python $$notebook || exit; done

benchmarks benchmarks-quick: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt ase-gpatom boltztrap2==24.9.4 chgnet dscribe lightgbm matminer matscipy pyscf pyxtal sella sevenn
	$(BIN)/pip install --quiet --constraint constraints.txt git+https://github.com/avishart/CatLearn@9bc05b3
	$(BIN)/pip install --quiet --no-deps invariantkernels
	for part in accuracy outliers bands gaps groups forces representations relaxed distortions beacon barriers reactions \
			crystals phases properties formulas systems tables images photonics search speed neighbours suggestion sweep; do \
		$(BIN)/python -m benchmarks.$$part $(if $(findstring quick,$@),--quick) || exit; \
	done

check-wheel check-git check-oldest: $(INSTALLED)
	bash .ci/check-install $(@:check-%=%)
